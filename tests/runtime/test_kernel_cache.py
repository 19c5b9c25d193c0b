"""The source files whose change renews a kernel's cached machine code."""

from tdbem_mpi.runtime import compiled

FILES = {
    "kernels.py": (
        "import tdbem_mpi.plain\n"
        "from tdbem_mpi.constants import WIDTH\n"
        "from tdbem_mpi.parts import (  # a comment (with brackets)\n"
        "    first,\n"
        "    second as other,\n"
        ")\n"
        "def later():\n"
        "    from tdbem_mpi.unseen import name\n"
    ),
    "plain.py": "",
    "constants/__init__.py": "from tdbem_mpi.constants.sizes import WIDTH\n",
    "constants/sizes.py": "from tdbem_mpi.constants import HEIGHT\n",  # a cycle
    "parts/first.py": "",
    "parts/second.py": "",
}
UNUSED = ("__init__.py", "unseen.py", "parts/__init__.py", "parts/third.py")


def test_packages_and_bracketed_imports_are_followed(tmp_path, monkeypatch):
    package = tmp_path / "tdbem_mpi"
    for name, text in (FILES | dict.fromkeys(UNUSED, "")).items():
        (package / name).parent.mkdir(parents=True, exist_ok=True)
        (package / name).write_text(text)
    monkeypatch.setattr(compiled, "_ROOT", tmp_path)
    assert compiled._sources("tdbem_mpi.kernels") == {package / name for name in FILES}
