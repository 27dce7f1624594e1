"""Request and result as pydantic models: the one schema for library, API and command line."""
