"""The matrix tag-recovery model of Schwarz, Schweigert & Arnason (1993)."""
