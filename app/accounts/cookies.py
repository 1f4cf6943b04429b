"""Cookies that a browser keeps for the service, and can neither read nor forge."""

from app.store.storage import Storage


def encrypt_cookie(storage: Storage, kind: bytes, content: bytes) -> str:
    """`kind` keeps anything else that the master key has encrypted from passing for this cookie."""
    return storage.master_key.encrypt(kind + content).decode().replace("=", ".")


def decrypt_cookie(storage: Storage, kind: bytes, cookie: str) -> bytes:
    """Empty unless the service made it as this kind."""
    key, encrypted = storage.master_key, cookie.replace(".", "=").encode("ascii", "replace")
    kept = key.decrypt(encrypted) if key.opens(encrypted) else b""
    return kept.removeprefix(kind) if kept.startswith(kind) else b""
