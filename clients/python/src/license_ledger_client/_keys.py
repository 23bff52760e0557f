"""The pinned public keys."""

import base64
import json
import re
from contextlib import suppress
from typing import Any

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.padding import PKCS1v15
from cryptography.hazmat.primitives.asymmetric.rsa import RSAPublicKey
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_pem_public_key

from ._document import Document, parse
from ._errors import Invalid, SetupError


class PinnedKeys:
    def __init__(self, text: str) -> None:
        problem = SetupError("public_keys must be license-keys.json, or RSA public keys in PEM")
        try:
            joined = "".join(key["pem"] for key in parse(text).get("keys", [])) or text
            pems = re.split("(?<=-----END PUBLIC KEY-----)(?=.)", joined.strip(), flags=re.DOTALL)
            keys = [load_pem_public_key(pem.encode()) for pem in pems]
        except (KeyError, TypeError, ValueError, UnsupportedAlgorithm) as error:
            raise problem from error
        self._keys = [key for key in keys if isinstance(key, RSAPublicKey)]
        if len(self._keys) < len(keys):
            raise problem

    def verify(self, payload: Document, signature: Any) -> None:
        try:
            decoded = base64.b64decode(signature, validate=True)
            signed = json.dumps(payload, sort_keys=True).encode()
        except (TypeError, ValueError, RecursionError) as error:
            raise Invalid("MALFORMED") from error
        for key in self._keys:
            with suppress(InvalidSignature):
                key.verify(decoded, signed, PKCS1v15(), SHA256())
                return
        raise Invalid("BAD_SIGNATURE")
