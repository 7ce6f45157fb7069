import os

from service.nonblocking_output import Spool


def test_blocked_output_takes_text_without_end_and_keeps_the_newest():
    outlet, inlet = os.pipe()
    with open(inlet, "w") as pipe, open(outlet) as reader:
        spool = Spool(pipe)
        for number in range(100_000):
            print(f"{number:99}", file=spool)
        print("last", file=spool)
        heard = list(iter(reader.readline, "last\n"))
    assert sum(map(len, heard)) < 2_200_000  # what it keeps, and what it was writing
    assert "characters were dropped" in "".join(heard)
    assert heard[-1].strip() == "99999"
