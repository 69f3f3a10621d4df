"""Advice on installing an optional part."""


def install_advice(extra: str) -> str:
    """How to add an extra. emubench is installed from its source, so pip cannot find it by name.

    Args:
        extra: Such as `torch`.

    Examples:
        >>> print(install_advice("dask"))
        Install the 'dask' extra: in emubench's source folder, run `pip install '.[dask]'`.
    """
    return (
        f"Install the '{extra}' extra: in emubench's source folder, run `pip install '.[{extra}]'`."
    )
