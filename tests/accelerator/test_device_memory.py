"""Blocks and refusals on a CUDA device whose memory is mocked."""

from types import SimpleNamespace

import psutil
import pytest
import torch

from torch_tsne.utils import cards, memory

CUDA, MB = torch.device("cuda:1"), 1 << 20


@pytest.fixture
def set_memory(monkeypatch):
    def set_to(free, cached=0, is_integrated=False):
        card = SimpleNamespace(is_integrated=is_integrated)
        monkeypatch.setattr(torch.cuda, "get_device_properties", {CUDA: card}.get)
        monkeypatch.setattr(torch.cuda, "mem_get_info", {CUDA: (free, 80_000 * MB)}.get)
        monkeypatch.setattr(torch.cuda, "memory_reserved", {CUDA: 500 * MB + cached}.get)
        monkeypatch.setattr(torch.cuda, "memory_allocated", {CUDA: 500 * MB}.get)

    return set_to


def test_a_job_that_cannot_fit_is_refused_with_the_need_and_what_is_free_or_cached(set_memory):
    set_memory(free=2 * 10**9, cached=10**9)
    memory.require(3 * 10**9, CUDA, "The job", "Use less.")
    with pytest.raises(MemoryError, match=r"needs about 3\.50 GB .* cuda:1, and 3\.00 GB is free\. Use less"):
        memory.require(35 * 10**8, CUDA, "The job", "Use less.")


@pytest.mark.parametrize(
    ("is_integrated", "on_host", "free"),
    [(False, 60_000, 2_100), (True, 60_000, 60_100), (True, 99_000, 79_500)],
)
def test_a_card_that_shares_the_hosts_memory_can_have_the_page_cache(
    set_memory, monkeypatch, is_integrated, on_host, free
):
    set_memory(2_000 * MB, 100 * MB, is_integrated)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=on_host * MB))
    assert cards.free_on_card(CUDA) == free * MB


@pytest.mark.parametrize("free", [10, 300, 2000])
def test_blocks_take_a_fair_part_of_the_free_memory(set_memory, free):
    set_memory(free * MB)
    sizes = memory.in_blocks(range(5000), MB, CUDA, lambda start, stop: stop - start)
    assert sum(sizes) == 5000
    assert free / 16 <= max(sizes) <= free / 4


def card_with_room_for(most):
    def work(start, stop):
        if stop - start > most:
            raise torch.cuda.OutOfMemoryError("CUDA out of memory")
        return list(range(start, stop))

    return work


def test_running_out_of_memory_retries_with_smaller_blocks_and_loses_no_row(set_memory):
    set_memory(8000 * MB)
    heard = []
    blocks = memory.in_blocks(range(3, 1000), MB, CUDA, card_with_room_for(37), heard.append)
    assert [row for block in blocks for row in block] == list(range(3, 1000))
    assert sum(heard) == 997


def test_a_single_row_that_does_not_fit_raises(set_memory):
    set_memory(8000 * MB)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        memory.in_blocks(range(100), MB, CUDA, card_with_room_for(0))


def test_other_errors_are_not_retried(set_memory):
    set_memory(8000 * MB)
    tries = []

    def work(start, stop):
        tries.append(stop)
        raise RuntimeError("an illegal memory access was encountered")

    with pytest.raises(RuntimeError, match="illegal"):
        memory.in_blocks(range(100), MB, CUDA, work)
    assert tries == [100]
