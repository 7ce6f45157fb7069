"""The data folder: one user at a time, and on a local disk."""

import re
from contextlib import suppress
from pathlib import Path

from filelock import FileLock, Timeout

from plant_configs.schema.errors import InputError

# As Linux names them. 9p, virtiofs, vboxsf and the like are a host's folders in a virtual machine.
_SHARED_FILE_SYSTEMS = {
    *("nfs", "nfs4", "cifs", "smb3", "smbfs", "afs", "ceph", "lustre", "gpfs", "davfs"),
    *("fuse.sshfs", "fuse.rclone", "fuse.glusterfs", "fuse.gvfsd-fuse", "fuse.s3fs"),
    *("9p", "virtiofs", "vboxsf", "fuse.vmhgfs-fuse", "prl_fs", "drvfs"),
}


def claim_folder(folder: Path) -> FileLock:
    """Raises InputError if another service has it, and OSError if it cannot be written."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / "service.lock", thread_local=False)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        cause = "another softsense is using this folder; stop it, or give another --data-dir"
        raise InputError(f"{folder}: {cause}") from None
    return lock


def network_share(folder: Path, mounts: Path = Path("/proc/self/mounts")) -> str | None:
    """The kind of share that the folder is on. Known on Linux and Windows only."""
    folder = folder.resolve()
    if folder.drive.startswith("\\\\"):  # resolving turns a mapped drive into this form too
        return "Windows share"
    kinds: dict[Path, str] = {}
    with suppress(OSError):
        for line in mounts.read_text(errors="surrogateescape").splitlines():
            _, point, kind, *_ = line.split(" ")
            point = re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), point)
            kinds[Path(point)] = kind
    nearest = next((kinds[place] for place in (folder, *folder.parents) if place in kinds), None)
    return nearest if nearest in _SHARED_FILE_SYSTEMS else None
