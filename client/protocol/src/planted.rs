//! Bugs that the chaos harness plants, to show that its checkers catch them.
//!
//! Without the `faults` feature there is no switch, and the compiler removes each branch.

/// A classic way for a distributed cache to be wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    DroppedInvalidation,
    ProofStampedOnReceipt,
    FillIgnoresTicket,
    AckBeforeSync,
    RetryAppliedTwice,
    CommitSkipsValidation,
    IntentIgnored,
    RestartTrustsDisk,
    GapTrustsDisk,
    StreamAgeIgnored,
    UnseenCommitIgnored,
}

#[cfg(feature = "faults")]
static PLANTED: std::sync::OnceLock<Bug> = std::sync::OnceLock::new();

impl Bug {
    /// Turns this bug on for the life of the process. Only the first call counts.
    #[cfg(feature = "faults")]
    pub fn plant(self) {
        PLANTED.get_or_init(|| self);
    }

    #[cfg(feature = "faults")]
    #[inline]
    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(&self)
    }

    #[cfg(not(feature = "faults"))]
    #[inline]
    pub const fn is_planted(self) -> bool {
        false
    }
}
