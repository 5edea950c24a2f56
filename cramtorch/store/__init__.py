"""The policy store on disk: its format, writer and reader."""
