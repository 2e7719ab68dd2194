from jaxalt.cli import main

main()
