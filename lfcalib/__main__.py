from lfcalib.cli.main import main

main()
