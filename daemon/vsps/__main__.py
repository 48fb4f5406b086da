from vsps.cli.main import main

main()
