"""The matrix tag-recovery model of Schwarz, Schweigert & Arnason (1993)."""

from tagmove.models.matrix_recovery.model import MatrixRecovery

__all__ = ["MatrixRecovery"]
