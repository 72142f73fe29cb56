from experiments.benchmarks.table import main

main()
