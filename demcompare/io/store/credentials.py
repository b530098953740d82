"""obstore's clients for a bucket, with the credentials that the user has set up for GDAL or the cloud's own tools.

Each bucket has a list of clients. The next is tried if one is turned away, so that a public bucket needs no keys and
minds no stranger's.
"""

import contextlib
import datetime
import os
import shutil
import subprocess
from pathlib import Path
from typing import Any
from urllib import parse

from obstore.store import AzureStore, GCSStore, S3Store

from demcompare.errors import InputError
from demcompare.io.store.answers import CONNECTING, SILENCE, patiently


def _setting(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _is_on(*names: str) -> bool:
    return _setting(*names).upper() in ("YES", "TRUE", "ON", "1")


def _client(kind: Any, name: str, **settings: Any) -> Any:
    options = {"connect_timeout": f"{CONNECTING}s", "read_timeout": f"{SILENCE}s", "timeout": "1h", "allow_http": True}
    of_aws = _setting("AWS_CA_BUNDLE") if kind is S3Store else ""
    if bundle := of_aws or _setting("REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"):
        options["root_certificate"] = Path(bundle).read_bytes()
    given = {key: value for key, value in settings.items() if value not in (None, "")}
    # The store retries, alike for every kind of server.
    return kind(name, client_options=options, retry_config={"max_retries": 0}, **given)


def _endpoint(given: str, scheme: str) -> str:
    """obstore panics at one without a scheme, and doubles a last slash."""
    return (f"{scheme}://{given}" if given and "://" not in given else given).rstrip("/")


def clients_for(bucket: str) -> list[Any]:
    scheme, _, name = bucket.partition("://")
    return {"s3": _for_s3, "gs": _for_google}.get(scheme, _for_azure)(name)


def _for_s3(name: str) -> list[Any]:
    anonymous = _is_on("AWS_NO_SIGN_REQUEST", "AWS_SKIP_SIGNATURE")
    has_keys = _setting("AWS_ACCESS_KEY_ID") and _setting("AWS_SECRET_ACCESS_KEY")
    profile, provider = ({}, None) if anonymous or has_keys else _aws_profile()
    endpoint = _setting("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AWS_S3_ENDPOINT")
    scheme = "https" if _is_on("AWS_HTTPS") or not _setting("AWS_HTTPS") else "http"
    endpoint = _endpoint(endpoint or profile.get("endpoint_url", ""), scheme)
    region = _setting("AWS_REGION", "AWS_DEFAULT_REGION") or profile.get("region")
    if not endpoint:
        from demcompare.io.store import web

        # obstore follows no redirect to the bucket's own region.
        home = f"https://s3.amazonaws.com/{name}"
        region = patiently(lambda: web.header_of(home, "x-amz-bucket-region"), f"s3://{name}") or region
    place = {"endpoint": endpoint, "region": region}
    if endpoint and _is_on("AWS_VIRTUAL_HOSTING"):
        place |= {"endpoint": endpoint.replace("://", f"://{name}."), "virtual_hosted_style_request": True}
    signing = (
        []
        if anonymous or not (has_keys or provider)
        else [_client(S3Store, name, credential_provider=provider, **place)]
    )
    return [*signing, _client(S3Store, name, skip_signature=True, **place)]


def _aws_profile() -> tuple[dict[str, Any], Any]:
    """The profile's settings, and what gives its keys. botocore knows ~/.aws, single sign-on and a machine's role."""
    import botocore.exceptions
    import botocore.session

    def keys() -> dict[str, Any]:
        try:
            now = credentials.get_frozen_credentials()
        except (botocore.exceptions.BotoCoreError, botocore.exceptions.ClientError) as error:
            raise _unusable(error) from error
        # botocore renews them ten minutes before they end.
        until = datetime.datetime.now(datetime.UTC) + datetime.timedelta(minutes=8)
        return {
            "access_key_id": now.access_key,
            "secret_access_key": now.secret_key,
            "token": now.token,
            "expires_at": until,
        }

    try:
        session = botocore.session.get_session()
        profile, credentials = session.get_scoped_config(), session.get_credentials()
    except botocore.exceptions.BotoCoreError as error:
        raise _unusable(error) from error
    return profile, keys if credentials and keys() else None


def _unusable(error: Exception) -> InputError:
    return InputError(
        f"The AWS credentials cannot be used ({error}). Mend them, or for a public bucket set AWS_NO_SIGN_REQUEST=YES.",
        code="input-forbidden",
    )


def _runs_on(maker: str) -> bool:
    """Elsewhere, asking for the machine's own identity would only time out."""
    with contextlib.suppress(OSError):
        return maker in Path("/sys/class/dmi/id/sys_vendor").read_text()
    return False


def _for_google(name: str) -> list[Any]:
    place = {"base_url": _endpoint(_setting("STORAGE_EMULATOR_HOST", "CPL_GS_ENDPOINT"), "http")}
    named = _setting("GOOGLE_APPLICATION_CREDENTIALS", "GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_KEY")
    logged_in = os.path.exists(os.path.expanduser("~/.config/gcloud/application_default_credentials.json"))
    has_role = _setting("GCE_METADATA_HOST") or (_runs_on("Google") and _setting("CPL_MACHINE_IS_GCE") != "NO")
    signs = (named or logged_in or has_role) and not _is_on("GS_NO_SIGN_REQUEST")
    return [
        *([_client(GCSStore, name, **place)] if signs else []),
        _client(GCSStore, name, skip_signature=True, **place),
    ]


def _for_azure(name: str) -> list[Any]:
    """The name is a container, perhaps followed by @ACCOUNT.dfs.core.windows.net."""
    container, _, host = name.partition("@")
    said = dict(part.partition("=")[::2] for part in _setting("AZURE_STORAGE_CONNECTION_STRING").split(";"))
    endpoint = _endpoint(said.get("BlobEndpoint") or _setting("AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"), "https")
    # A connection string with a signature names the account only there: in the host, or in an emulator's path.
    address = parse.urlsplit(_endpoint(said.get("BlobEndpoint", ""), "https"))
    account = host.partition(".")[0] or said.get("AccountName") or address.path[1:] or address.netloc.partition(".")[0]
    if not (account := account or _setting("AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT")):
        message = f"az://{name} names no storage account. Set AZURE_STORAGE_ACCOUNT."
        raise InputError(message, code="input-forbidden")
    # China and the US government have clouds of their own.
    cloud = host.split(".", 2)[-1] or said.get("EndpointSuffix", "")
    if not endpoint and cloud.startswith("core."):
        endpoint = f"https://{account}.blob.{cloud}"
    place = {"account_name": account, "endpoint": endpoint}
    identity = None if _is_on("AZURE_NO_SIGN_REQUEST") else _azure_identity(said)
    signing = [] if identity is None else [_client(AzureStore, container, **place, **identity)]
    return [*signing, _client(AzureStore, container, skip_signature=True, **place)]


def _azure_identity(said: dict[str, str]) -> dict[str, Any] | None:
    """`said` is the connection string."""
    if key := said.get("AccountKey"):
        return {"account_key": key}
    if signature := said.get("SharedAccessSignature"):
        return {"sas_key": signature}
    if key := _setting("AZURE_STORAGE_ACCESS_KEY", "AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_KEY"):
        return {"account_key": key}
    if signature := _setting("AZURE_STORAGE_SAS_TOKEN", "AZURE_STORAGE_SAS_KEY"):
        return {"sas_key": signature}
    if token := _setting("AZURE_STORAGE_ACCESS_TOKEN", "AZURE_STORAGE_TOKEN"):
        return {"token": token}
    if _setting("AZURE_CLIENT_ID", "IDENTITY_ENDPOINT"):
        # obstore reads the rest from the environment.
        return {}
    return {"use_azure_cli": True} if _az_is_logged_in() else None


def _az_is_logged_in() -> bool:
    """Its profile outlasts a login, and obstore's failure to get a token would pass for a fault of the network."""
    program = shutil.which("az")
    if not (program and os.path.exists(os.path.expanduser("~/.azure/azureProfile.json"))):
        return False
    asking = [program, "account", "get-access-token", "--scope", "https://storage.azure.com/.default"]
    return subprocess.run(asking, stdin=subprocess.DEVNULL, capture_output=True, check=False).returncode == 0
