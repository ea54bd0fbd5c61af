#!/usr/bin/env bash
# Makes the published results again: reproduce.sh PRICES OUT STEP...
# PRICES holds the files named in README.md here, and QPS the folder of public QPs. Runs resume.
set -euo pipefail
prices=$1 out=$2 results=$(dirname "$0")
scripts=$results/scripts
shift 2
mkdir -p "$out"
export PYTHONPATH=$results/../docs/examples  # for the layers that are inexact on purpose
etf=(--data "$prices/etf7.csv")
stocks=(--data "$prices/us100.csv.gz")
real=("${etf[@]}" "${stocks[@]}")
paper=(--preset paper --data "$prices/etf7_unadjusted.csv")
weekly=(--preset paper "${stocks[@]}" --frequency weekly --note "These stocks were chosen with hindsight.")
cluster=(${SCHEDULER:+--scheduler "$SCHEDULER"})
brief=(--epochs 1 --sample-seconds 0.2)
general=kkt,piqp,bpqp,moreau,moreau+defaults,cvxpylayers,cvxpylayers+defaults,proxsuite,qpth,dqp,osqp,lpgd,qpax,pounce
study=(--sample-seconds 0.2 --timeout 6 --tuning-seconds 3 --oracle-timeout 60 --intervals --budget-seconds 2)
quick=(--epochs 0 --sample-seconds 0.1 --checked 1 --timeout 8 --tuning-seconds 2 --intervals --budget-seconds 1.5)
race=(--seeds 5 --epochs 50 --seconds 2.5 --checked 2)
inexact=(--option error=0.1,0.3,1,3)
strict=(--max-weight-error 1e-7 --max-gradient-error 1e-5)

# Pairs the first of two layers with the second, where a paper compares them: claim NAME FIRST SECOND FLAGS...
claim() {
  layerbench run --layers "$2,$3" --intervals "$2" --epochs 0 --sample-seconds 0 --checked 1 --budget-seconds 4 \
    --out "$out/claims/$1" "${@:4}"
}

# Draws a published figure from the published numbers, and puts it beside them: draw FOLDER FIGURE FLAGS...
draw() {
  local report=$out/reports/$1
  layerbench report "$results/$1" --out "$report" "${@:3}"
  cp "$report/figures/$2".{png,pdf} "$report/tables/growth.csv" "$results/$1"
}

for step; do
  case $step in
    files)
      layerbench run --problem "$QPS" --layers "$general" --threads 1 --epochs 1 --sample-seconds 0 --timeout 10 \
        --out "$out/files" ;;
    cone-files)
      layerbench run --problem "$CONES" --layers kkt,moreau,moreau+defaults,cvxpylayers,cvxpylayers+defaults \
        --threads 1 --epochs 1 --sample-seconds 0 --timeout 10 --out "$out/$step" ;;
    cone-optima)
      python "$scripts/cone_optima.py" "$CONES" "$OPTIMA" ;;
    atoms)
      SWEEP_SEEDS=5 pytest "$scripts/../../tests/problems/test_atoms.py" ;;
    metamorphic)
      python "$scripts/metamorphic.py" 2000 ;;
    portfolio-peers)  # which other peer is the best
      layerbench run --profile horizons --horizons 10 "${real[@]}" --sample-seconds 0.2 --timeout 20 --out "$out/$step" \
        --layers moreau,moreau+defaults,cvxpylayers-moreau,cvxpylayers-lsmr,lpgd,pounce ;;
    portfolio)
      layerbench run --profile epochs "${real[@]}" --timeout 300 --tuning-seconds 150 --out "$out/$step" \
        --intervals mdfp --against bpqp,cvxpylayers --precision 0.15 --budget-seconds 400 ;;
    gpu)
      make gpu GPU_OUT="$out/$step" GPU_FLAGS="${real[*]}" ;;
    optnet)  # at the paper's batch of 128, no layer finishes 500 variables in time
      layerbench run --profile "$step" --windows 8 --layers "$general" "${study[@]}" --out "$out/$step" ;;
    scqpth)  # nor 1,000 at this paper's 32
      layerbench run --profile "$step" --windows 4 --layers "$general" "${study[@]}" --out "$out/$step" ;;
    mid-sized)
      layerbench run --profile "$step" "${study[@]}" --out "$out/$step" ;;
    bpqp | cvxpylayers | dqp | batches)
      layerbench run --profile "$step" --layers "$general" "${study[@]}" --out "$out/$step" ;;
    alone)
      layerbench run --profile mid-sized --windows 1 --layers kkt,piqp,bpqp,moreau,moreau+defaults,cvxpylayers "${quick[@]}" \
        --out "$out/$step" ;;
    dense)
      layerbench run --problem optnet-qp --problem dqp-dense --variables 200,500,1000 --windows 1,4 --layers kkt,piqp,proxsuite \
        "${quick[@]}" --tuning-seconds 12 --oracle-timeout 120 --out "$out/$step" ;;
    simplex)
      layerbench run --problem dqp-simplex --variables 100000 --windows 1 --layers kkt,piqp,bpqp "${quick[@]}" \
        --oracle-timeout 120 --out "$out/$step" ;;
    shortcuts)
      python "$scripts/shortcuts.py" ;;
    choose)  # without --layers it has every peer, and takes four times as long
      layerbench run --profile choose --layers kkt,piqp,proxsuite,moreau,moreau+defaults "${quick[@]}" --out "$out/$step" ;;
    claims)
      claim optnet qpth bpqp --problem optnet-qp --variables 100 --windows 128
      claim cvxpylayers-dense cvxpylayers-dense qpth --problem optnet-qp --variables 128 --windows 16
      claim cvxpylayers-sparse cvxpylayers qpth --problem cvxpylayers-sparse --variables 1024 --windows 2
      claim bpqp-qp bpqp+defaults qpth --problem bpqp-qp --variables 100 --windows 1
      claim bpqp-lp bpqp+defaults qpth --problem bpqp-lp --variables 500 --windows 1
      claim scqpth osqp qpth --problem scqpth-qp --variables 500 --windows 4
      claim dqp dqp@piqp qpth --problem dqp-simplex --variables 1000 --windows 1 ;;
    paper-claims)  # the set-up is the one that `portfolio` chose most often
      paired=(--profile horizons "${real[@]}" --windows 2 --checked 2 --precision 0.15 --budget-seconds 120)
      rivals=cvxpylayers@small-clarabel-lsmr,cvxpylayers+defaults
      claim mdfp-bpqp mdfp-paper bpqp "${paired[@]}" --horizons 150
      claim mdfp-cvxpylayers-7 mdfp-paper "$rivals" "${paired[@]}" --against "$rivals" --assets 7 --horizons 150
      claim mdfp-cvxpylayers-100 mdfp-paper "$rivals" "${paired[@]}" --against "$rivals" --assets 100 --horizons 10 ;;
    convergence)  # after `portfolio`, whose records hold the traces
      layerbench report "$out/portfolio" --out "$out/reports/$step"
      cp "$out/reports/$step/figures/$step".{png,pdf} "$results/portfolio" ;;
    portfolio-figure)  # with the same problem on the GPU beside it
      grep -v ,quadratic, "$results/gpu/summary.csv" > "$out/on-a-gpu.csv"
      layerbench report "$results/portfolio" "$out/on-a-gpu.csv" --out "$out/reports/portfolio" \
        --layers mdfp,mdfp@torch,mdfp-paper,bpqp,cvxpylayers,cvxpylayers+defaults,lpgd,moreau \
        --label mdfp=MDFP --label "mdfp@torch=MDFP, solved on the GPU" --label "mdfp-paper=MDFP as in its paper" \
        --label bpqp=BPQP --label "cvxpylayers=CvxpyLayer, tuned" --label "cvxpylayers+defaults=CvxpyLayer at its defaults" \
        --label lpgd=LPGD --label moreau=Moreau \
        --panel-title "etf7.csv, AMD=7 assets on two CPU cores, batch of 250" \
        --panel-title "us100.csv.gz, AMD=100 assets on two CPU cores, batch of 250" \
        --panel-title "etf7.csv, Intel=7 assets on an H100 and 16 cores, batch of 250" \
        --panel-title "us100.csv.gz, Intel=100 assets on an H100 and 16 cores, batch of 250"
      cp "$out/reports/portfolio/figures/passes_vs_horizon".{png,pdf} "$out/reports/portfolio/tables/growth.csv" "$results/portfolio" ;;
    races-figure)
      races=("$results"/races/{portfolio,dispatch,control,cone,path})
      labels=(--label inexact:Noisy="exact, plus random noise" --label inexact:Biased="exact, plus a fixed bias")
      layerbench report "${races[@]}" --out "$out/reports/errors" "${labels[@]}" \
        --layers mdfp,kkt,moreau,moreau+defaults,cvxpylayers+defaults,lpgd,inexact:Noisy,inexact:Biased
      layerbench report "${races[@]}" --out "$out/reports/clock" \
        --layers mdfp,kkt,bpqp,piqp,moreau,moreau+defaults,cvxpylayers,cvxpylayers+defaults,lpgd
      cp "$out"/reports/errors/figures/regret_vs_error.{png,pdf} "$out"/reports/clock/figures/regret_vs_time.{png,pdf} "$results/races" ;;
    race-margins)
      python "$scripts/race_margins.py" "$results"/races/*/ ;;
    *-figure)
      draw "${step%-figure}" scaling ;;
    noise)
      python "$scripts/noise.py" 20 ;;
    interval-coverage)
      python "$scripts/interval_coverage.py" "$out/$step.csv" 10 3 ;;
    memory)
      python "$scripts/memory.py" ;;
    training)
      python "$scripts/training.py" ;;
    fallback)
      python "$scripts/fallback.py" ;;
    gate)
      python "$scripts/gate.py" "$out/gate.csv" ;;
    constrained)
      layerbench run --profile "$step" "${real[@]}" "${brief[@]}" --intervals --budget-seconds 10 --timeout 40 \
        --out "$out/$step" ;;
    aversion)
      for aversion in 1 5 50; do
        layerbench backtest --preset paper --data "$prices/etf7_unadjusted.csv" --strategy mv,ew \
          --risk-aversion "$aversion" --out "$out/aversion-$aversion"
      done ;;
    instrument)
      python "$scripts/instrument.py" "$out/instrument.csv" ;;
    reading)
      python "$scripts/reading.py" 1060 3775 "$out/small.csv"
      python "$scripts/reading.py" 20000 3775 "$out/large.csv"
      rm "$out/small.csv" "$out/large.csv" ;;
    random)
      random=(--seed 200000 "${strict[@]}" "${real[@]}")
      layerbench check mdfp --random 5000 --oracle-every 10 "${random[@]}"
      layerbench check mdfp --constrained --random 20000 --oracle-every 10 "${random[@]}" ;;
    random-torch)
      layerbench check kkt@torch --constrained --random 1000 --oracle-every 2 "${strict[@]}" "${real[@]}" ;;
    planted)
      layerbench planted --out "$out/planted" ;;
    planted-layers)
      layerbench planted --layers mdfp,mdfp-paper,cvxpylayers --signal linear --seeds 5 --steps 200 --windows 64 \
        --learning-rate 0.015 --out "$out/$step" ;;
    schedule)
      layerbench tune "${paper[@]}" --epochs 5,20,100 --refit continue,restart --learning-rate 0.001,0.01 --horizon 5 \
        --turnover-penalty 0.001 --l2 0 "${cluster[@]}" --out "$out/$step" ;;
    grid)
      layerbench tune "${paper[@]}" "${cluster[@]}" --out "$out/$step" ;;
    seeds)
      layerbench backtest "${paper[@]}" --tuned "$out/grid" --seeds 100 --periods 2020-01:2020-06,2022 "${cluster[@]}" \
        --out "$out/$step" ;;
    horizons)
      layerbench backtest "${paper[@]}" --tuned "$out/grid" --strategy ipmo,two-stage --horizons 1,5,10,20,50 --seeds 10 \
        "${cluster[@]}" --out "$out/$step" ;;
    weekly-grid)  # the file starts in 2010, too late to train for 2011
      layerbench tune "${weekly[@]}" --start 2012-01-01 --learning-rate 0.001,0.01 --turnover-penalty 0.001,0.01 \
        --horizon 1,5 --l2 0 --cost-bps 20 --best 3 "${cluster[@]}" --out "$out/$step" ;;
    weekly)
      layerbench backtest "${weekly[@]}" --tuned "$out/weekly-grid" --seeds 10 "${cluster[@]}" --out "$out/$step" ;;
    cnn-ipmo | cnn-two-stage)
      [ "$step" = cnn-ipmo ] && rate=0.002 || rate=0.005
      layerbench backtest "${paper[@]}" --predictor cnn-lstm --strategy "${step#cnn-}" --learning-rate "$rate" --seeds 2 \
        --refit restart --refit-every 252 --epochs 400 --patience 30 --out "$out/$step" ;;
    cnn)
      layerbench report "$out/cnn-ipmo" "$out/cnn-two-stage" --out "$out/cnn" ;;
    race-portfolio)
      layerbench curves --problem portfolio "${etf[@]}" "${race[@]}" "${inexact[@]}" --out "$out/races/portfolio" \
        --layers mdfp,mdfp+warm,bpqp,moreau,moreau+warm,moreau+defaults,cvxpylayers+defaults,inexact:Noisy,inexact:Biased ;;
    race-dispatch)
      layerbench curves --problem dispatch --horizons 12 --plants 5 "${race[@]}" "${inexact[@]}" --out "$out/races/dispatch" \
        --layers kkt,kkt+warm,piqp,moreau,moreau+warm,moreau+defaults,cvxpylayers+defaults,inexact:Noisy,inexact:Biased ;;
    race-control)
      layerbench curves --problem mpc "${race[@]}" "${inexact[@]}" --out "$out/races/control" \
        --layers kkt,kkt+warm,piqp,moreau,moreau+warm,moreau+defaults,cvxpylayers+defaults,inexact:Noisy,inexact:Biased ;;
    race-cone)
      layerbench curves --problem risk-cap --assets 20 --risk-factors 4 "${race[@]}" "${inexact[@]}" --out "$out/races/cone" \
        --layers kkt,kkt+warm,moreau,moreau+warm,moreau+defaults,cvxpylayers,cvxpylayers+defaults,inexact:Noisy,inexact:Biased ;;
    race-path)
      layerbench curves --problem shortest-path "${race[@]}" --out "$out/races/path" \
        --layers kkt,kkt+smoothing=0.01,kkt+smoothing=0.1,lpgd+step=0.3,lpgd+step=1,lpgd+step=3,cvxpylayers+defaults ;;
    curves)
      layerbench curves "${etf[@]}" --out "$out/curves" ;;
    *)
      echo "unknown step $step" >&2
      exit 2 ;;
  esac
done
