"""Python values as bytes, and descriptions of their types.

A replica does not have its clients' classes. So a value is encoded in one of two ways:

- A value that lattices compare, such as a set's element or a map's key, has a *canonical* encoding.
  Equal values give equal bytes, and the order of the bytes is the order of the values.
- A value that is only stored, such as a register's, is a *document*. Its class may gain and lose
  fields between the writer and the reader.

In reading order:

    notation.py                         the text in which types describe themselves
    codec.py, scalars.py, unions.py     canonical codecs
    values.py                           the canonical codec for a Python type
    documents.py                        documents as MessagePack
    forms.py, containers.py, classes.py the form that a Python type takes in a document
    evolvable.py                        the codec for a stored value
    hints.py, records.py                reading annotations, and the fields of classes
    paths.py, limits.py                 errors that say where a value is wrong, and size limits

The bytes are part of the formats of the wire, of data folders and of backups: they never change.
"""
