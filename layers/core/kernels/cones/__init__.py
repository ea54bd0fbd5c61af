"""One module for each kind of cone. `contract` says what each must do."""
