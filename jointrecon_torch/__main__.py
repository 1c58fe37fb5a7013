from jointrecon_torch.app.cli import main

main()
