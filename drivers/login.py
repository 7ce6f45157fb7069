"""The keys of a device behind a server that asks who we are. Passwords stay in the environment."""

import os
from pathlib import Path
from typing import Annotated, Self

from pydantic import Field, model_validator

from drivers.interface import DeviceSettings
from plant_configs.schema.errors import KeyProblem, quoted

OneLine = Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,500}$")]


class DeviceWithLogin(DeviceSettings):
    """Every key whose name ends in `_file` is a path."""

    username: OneLine | None = None
    # No other name is allowed, so that a borrowed plant file cannot send away any other secret.
    password_variable: Annotated[str, Field(pattern=r"^SOFTSENSE_\w{0,64}PASSWORD$")] | None = None
    cert_file: OneLine | None = None
    key_file: OneLine | None = None

    @property
    def password(self) -> str | None:
        return os.environ.get(self._password_variable)

    @property
    def wire_settings(self) -> dict[str, object]:
        login = {"username": self.username, "password_variable": self._password_variable}
        return super().wire_settings | login | self._files

    def with_absolute_paths(self) -> Self:
        return self.changed(**{key: path for key, path in self._files.items() if path})

    def check_ready(self) -> None:
        if self.username and self.password is None:
            raise KeyProblem("username", f"needs its password in {self._password_variable}")
        for key, path in self._files.items():
            if path and not (Path(path).is_file() and os.access(path, os.R_OK)):
                raise KeyProblem(key, f"{quoted(path, 200)} is no file that can be read")

    @property
    def _password_variable(self) -> str:
        return self.password_variable or f"SOFTSENSE_{self.driver.upper()}_PASSWORD"

    @property
    def _files(self) -> dict[str, str | None]:
        paths = {key: value for key, value in self if key.endswith("_file")}
        return {key: path and os.path.abspath(path) for key, path in paths.items()}

    @model_validator(mode="after")
    def _login_is_whole(self) -> Self:
        if self.password_variable and not self.username:
            raise KeyProblem("password_variable", "has no effect without `username`")
        if bool(self.cert_file) != bool(self.key_file):
            missing = "key_file" if self.cert_file else "cert_file"
            raise KeyProblem(missing, "cert_file and key_file go together; give both")
        return self
