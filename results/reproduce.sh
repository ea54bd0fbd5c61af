#!/usr/bin/env bash
# Makes the published results again: reproduce.sh PRICES OUT STEP...
# PRICES holds etf7.csv and us100.csv.gz (see README.md here). Every step resumes.
set -euo pipefail
prices=$1 out=$2
shift 2
etf=(--data "$prices/etf7.csv")
stocks=(--data "$prices/us100.csv.gz")
tuning=(--start 2011-01-01 --end 2018-12-31)
testing=(--start 2019-01-01 --end 2024-12-31)
stress=(--periods 2020-01:2020-06,2022)

for step; do
  case $step in
    paper | tolerance | scaling | dense)
      layerbench run --profile "$step" "${etf[@]}" "${stocks[@]}" --out "$out/$step" ;;
    speed)
      layerbench run --profile speed --timeout 200 "${etf[@]}" "${stocks[@]}" --out "$out/speed" ;;
    wide)  # no real file has 1,000 assets
      layerbench run --layers mdfp --assets 1000 --horizons 20 --windows 2 --out "$out/wide" ;;
    paper-report)
      layerbench report "$out/paper" "$out/tolerance" --out "$out/report" ;;
    stress)
      layerbench run --profile stress --timeout 300 --out "$out/stress" ;;
    curves)
      layerbench curves "${etf[@]}" --out "$out/curves" ;;
    rlinear)
      layerbench tune "${etf[@]}" "${tuning[@]}" --learning-rate 0.001,0.01 --horizon 5,20,50 \
        --turnover-penalty 0.0001,0.001,0.005 --l2 0 --out "$out/tune-rlinear"
      layerbench backtest "${etf[@]}" "${testing[@]}" --tuned "$out/tune-rlinear" --seeds 5 --out "$out/rlinear" ;;
    horizons)
      layerbench backtest "${etf[@]}" "${testing[@]}" --tuned "$out/tune-rlinear" --strategy ipmo,two-stage \
        --horizon 1,5,10,20,50 --out "$out/horizons" ;;
    cnn-lstm)
      network=(--predictor cnn-lstm --epochs 3 --strategy ipmo,two-stage)
      layerbench tune "${etf[@]}" --start 2017-01-01 --end 2018-12-31 "${network[@]}" --learning-rate 0.001,0.01 \
        --horizon 20 --turnover-penalty 0.001 --l2 0 --out "$out/tune-cnn-lstm"
      layerbench backtest "${etf[@]}" "${testing[@]}" "${network[@]}" --tuned "$out/tune-cnn-lstm" --seeds 2 \
        --out "$out/cnn-lstm" ;;
    daily-report)
      layerbench report "$out/rlinear" "$out/cnn-lstm" "${stress[@]}" --out "$out/daily" ;;
    weekly)
      layerbench backtest "${stocks[@]}" "${testing[@]}" --frequency weekly --horizon 5 --out "$out/weekly" \
        --note "Survivorship-biased: these 118 stocks were chosen with hindsight." ;;
    *)
      echo "unknown step $step" >&2
      exit 2 ;;
  esac
done
