"""The fast check on quotation marks, against the grammar of a properly quoted file."""

import csv
import io
import itertools
import re

from dpate._files import delimited

PROPER = re.compile(rb'(?:(?:"(?:[^"]|"")*"|[^"\n;]*)[\n;])*')


def test_every_short_text_is_judged_as_the_grammar_judges_it():
    for length in range(7):
        for letters in itertools.product(b'a";\n', repeat=length):
            chunk = bytes(letters) + b"\n"
            quotes = delimited._positions(chunk, ord('"'))
            is_proper = bool(PROPER.fullmatch(chunk))
            assert delimited._quoted_properly(chunk, quotes, ";") == is_proper, chunk
            if is_proper:
                fields = itertools.chain(*csv.reader(io.StringIO(chunk.decode()), delimiter=";"))
                assert delimited._has_quoted_line_break(chunk, quotes) == ("\n" in "".join(fields)), chunk
