from dopf.cli import main

main()
