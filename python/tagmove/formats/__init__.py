"""The field's file layouts, to and from tables. Nothing here knows a data class."""
