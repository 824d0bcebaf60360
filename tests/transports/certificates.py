"""TLS files for tests."""

import trustme

from rla.transports.tls import TLS

AUTHORITY = trustme.CA()


def pems(host="127.0.0.1", *others, by=AUTHORITY, trusting=(AUTHORITY,), **options):
    """The contents of the three files, by the name of `TLS`'s argument."""
    leaf = by.issue_cert(host, *others, **options)
    return {
        "ca": b"".join(authority.cert_pem.bytes() for authority in trusting),
        "cert": b"".join(pem.bytes() for pem in leaf.cert_chain_pems),
        "key": leaf.private_key_pem.bytes(),
    }


def write(folder, contents):
    """Returns the arguments for `TLS`."""
    folder.mkdir(exist_ok=True)
    for part, data in contents.items():
        (folder / part).write_bytes(data)
    return {part: folder / part for part in contents}


def issue(folder, *host, **options):
    return TLS(**write(folder, pems(*host, **options)))
