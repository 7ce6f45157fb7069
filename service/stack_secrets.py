"""Writes the `.env` that docker-compose.yml needs: `python -m service.stack_secrets`."""

import os
import secrets

NAMES = ("SOFTSENSE_TOKEN", "SOFTSENSE_INFLUX_TOKEN", "INFLUX_PASSWORD", "GRAFANA_PASSWORD")

if __name__ == "__main__":
    try:
        with open(os.open(".env", os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.writelines(f"{name}={secrets.token_hex(24)}\n" for name in NAMES)
        print("Wrote .env. Grafana's user is admin, and its password is in there.")
    except FileExistsError:
        print(".env is kept as it is: the volumes were set up with its secrets.")
