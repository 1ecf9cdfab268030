"""What only a GPU can show. Each test also runs on the CPU, so that it cannot rot unseen."""
