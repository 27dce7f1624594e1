"""What all documents that a job gives back have in common."""

from pydantic import BaseModel, ConfigDict


class Output(BaseModel):
    """Unknown keys are ignored, so that a client reads the documents of a later service."""

    model_config = ConfigDict(
        use_attribute_docstrings=True, allow_inf_nan=False, json_schema_serialization_defaults_required=True
    )


class Document(Output):
    format_version: int = 1
    """The version of this document's layout."""
