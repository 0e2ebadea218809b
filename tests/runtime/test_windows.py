"""What Windows lacks, with stand-ins."""

import signal
import sys
from unittest.mock import Mock

from lit_mssm.runtime import launch
from lit_mssm.sweep import workers


def test_a_workers_death_is_told_without_sigkill(monkeypatch):
    monkeypatch.delattr(signal, "SIGKILL")
    assert workers._death(-15) == "its process was killed by signal 15"


def test_a_rank_waits_on_its_launcher_and_not_on_getppid(monkeypatch):
    api = Mock()
    monkeypatch.setitem(sys.modules, "_winapi", api)
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        launch._wait_for_parent(41)
    api.OpenProcess.assert_called_once_with(api.SYNCHRONIZE, False, 41)
    api.WaitForSingleObject.assert_called_once_with(api.OpenProcess.return_value, api.INFINITE)
