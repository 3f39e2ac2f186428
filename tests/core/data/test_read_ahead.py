from threading import Event

import pytest

from unweave.core.data.read_ahead import read_ahead


def test_blocks_come_in_order():
    slabs = (iter(range(start, stop)) for start, stop in ((0, 4), (4, 4), (4, 5), (5, 9)))
    assert list(read_ahead(slabs)) == list(range(9))
    assert not list(read_ahead(iter(())))


def test_a_block_comes_before_the_rest_of_its_slab_and_closing_stops_the_reading():
    closed, dropped, read = Event(), Event(), []

    def slab():
        try:
            for block in range(5):
                read.append(block)
                yield block
                closed.wait(30)
        finally:
            dropped.set()

    blocks = read_ahead(slab() for _ in range(3))
    assert (next(blocks), read) == (0, [0])
    blocks.close()
    closed.set()
    assert dropped.wait(30)
    assert read in ([0], [0, 1])


def test_an_error_of_the_reader_reaches_the_pass():
    blocks = read_ahead(iter([iter([1]), (1 // divisor for divisor in (1, 0))]))
    assert [next(blocks), next(blocks)] == [1, 1]
    with pytest.raises(ZeroDivisionError):
        next(blocks)


def test_paused_passes_hold_up_no_other():
    passes = [read_ahead(iter(range(3)) for _ in range(2)) for _ in range(5)]
    assert [next(each) for each in passes] == [0] * 5
    assert [list(each) for each in reversed(passes)] == [[1, 2, 0, 1, 2]] * 5
