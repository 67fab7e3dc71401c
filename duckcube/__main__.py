from duckcube.cli import main

main()
