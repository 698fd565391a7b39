"""The testbed's own certificate authority, and the broker's certificate that it signs."""

import datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID

from toof_broker.accounts import AUTHORITY, write_private
from toof_broker.public import as_address
from toof_shared.errors import ToofError

_AUTHORITY_NAME = "TOOF testbed authority"
# A board with no battery may believe that it is 1970, and a login that was pasted once should keep working.
_VALID_FROM, _VALID_UNTIL = datetime.datetime(1970, 1, 1), datetime.datetime(2099, 12, 31)

Key = ec.EllipticCurvePrivateKey


def issue(folder: Path, host: str, to: Path) -> None:
    """Writes a certificate for `host`, and its key, to one file. The authority in `folder` is made the first time."""
    authority_key, key = _authority_key(folder / AUTHORITY), ec.generate_private_key(ec.SECP256R1())
    address = as_address(host)
    names = x509.SubjectAlternativeName([x509.IPAddress(address) if address else x509.DNSName(host)])
    for_servers = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH])
    write_private(to, _sign(host, key, authority_key, names, for_servers) + _as_text(key))


def _authority_key(certificate: Path) -> Key:
    key_file = certificate.with_suffix(".key")
    if not certificate.exists():
        key = ec.generate_private_key(ec.SECP256R1())
        write_private(key_file, _as_text(key))
        write_private(certificate, _sign(_AUTHORITY_NAME, key, key))
    try:
        loaded = serialization.load_pem_private_key(key_file.read_bytes(), password=None)
    except (OSError, ValueError, TypeError):
        loaded = None
    if not isinstance(loaded, Key):
        raise ToofError(f"{key_file} cannot be read; delete {certificate} to have a new authority made")
    return loaded


def _sign(subject: str, key: Key, authority_key: Key, *extensions: x509.ExtensionType) -> str:
    """Python 3.13 refuses a certificate that lacks the key usage or the key identifiers."""
    is_authority = key is authority_key
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    builder = (
        x509.CertificateBuilder()
        .issuer_name(_name(_AUTHORITY_NAME))
        .subject_name(_name(subject))
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(_VALID_FROM)
        .not_valid_after(_VALID_UNTIL)
        .add_extension(x509.BasicConstraints(ca=is_authority, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(authority_key.public_key()), critical=False)
    )
    for extension in extensions:
        builder = builder.add_extension(extension, critical=False)
    return builder.sign(authority_key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text[:64])])


def _as_text(key: Key) -> str:
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(*form).decode()
