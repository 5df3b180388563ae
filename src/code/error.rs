//! Why a code was refused, and what to try instead.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum CodeError {
    /// A spec, matrix file or request that names no usable code.
    #[error("{problem}; {remedy}")]
    Refused { problem: String, remedy: String },
    /// Stored parity checks that make no sense.
    #[error("the stored code is damaged: {0}")]
    Damaged(&'static str),
}

impl CodeError {
    pub(super) fn refused(problem: impl Into<String>, remedy: impl Into<String>) -> CodeError {
        CodeError::Refused { problem: problem.into(), remedy: remedy.into() }
    }
}
