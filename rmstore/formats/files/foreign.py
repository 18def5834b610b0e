"""Recognizes files that people give by mistake, and says what to do with each."""

import re

LFS_POINTER = b"version https://git-lfs"
SPREADSHEET = "is a spreadsheet. Save the sheet as CSV."

_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": SPREADSHEET,
    rb"\x80[\x02-\x05]": "is a pickle, which can run code and is never loaded. Save arrays with "
    "numpy.savez. For Sionna's paths, call rmstore.formats.survey_from_paths on them.",
    rb"\s*<(\?xml|scene)": "is XML. If it is a Sionna scene, use 'rmstore trace'.",
    rb"(?i)\s*<(!doctype|html)": "is a web page. Download the file that it links to.",
    LFS_POINTER: "is a Git LFS pointer. Fetch the file with 'git lfs pull'.",
    rb"Rar!|7z\xbc\xaf|BZh|\xfd7zXZ|(?s:.{257})ustar": "is an archive but not a zip. Unpack it.",
    rb"# Created by Octave": "is in Octave's text format. Save it again with -v7.",
}


def what_it_is(start: bytes) -> str | None:
    """Ends a sentence about the file that begins with these bytes, if it is of a known kind."""
    return next((text for pattern, text in _SIGNATURES.items() if re.match(pattern, start)), None)
