import sys

from helpers import in_subprocess, needs_posix


@needs_posix
def test_a_forked_process_does_not_write_into_its_parents_table():
    program = (
        "import os; from cosim.packets.cells import layers\n"
        "table = layers(1000, 1000)\n"
        "if not os.fork():\n"
        "    table[0, 0] = 1; os._exit(0)\n"
        "print(os.wait()[1], table[0, 0])"
    )
    assert in_subprocess([sys.executable, "-c", program]).stdout.split() == ["0", "0.0"]
