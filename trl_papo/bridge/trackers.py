"""transformers looks for a tracker's package only after the weights have loaded, and ends in a traceback."""

from transformers import TrainingArguments
from transformers.integrations.integration_utils import INTEGRATION_TO_CALLBACK, get_available_reporting_integrations

from trl_papo.errors import PapoError, did_you_mean

_NEVER_LISTED = ("azure_ml", "flyte", "kubeflow")  # these can work although transformers does not list them


def check_trackers(args: TrainingArguments) -> None:
    for name in [args.report_to] if isinstance(args.report_to, str) else args.report_to or ():
        if name in ("all", "none", *_NEVER_LISTED):
            continue
        if name not in INTEGRATION_TO_CALLBACK:
            raise PapoError(f"report_to={name!r} is no tracker's name.{did_you_mean(name, INTEGRATION_TO_CALLBACK)}")
        if name not in get_available_reporting_integrations():
            raise PapoError(f"report_to={name!r} needs a package: run `pip install {name}`, or set report_to to none.")
