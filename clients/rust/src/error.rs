/// Why the product is not licensed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server refused the request.
    #[error("{message}")]
    Refused { code: String, message: String },
    /// The license server gave no usable answer, and no token is cached.
    #[error("The license server is out of reach: {0}")]
    Unreachable(String),
    /// The cached token or the file is not valid. `offline` says why the cache was used.
    #[error("{flaw}{}", offline.as_ref().map(|cause| format!(", and the license server is out of reach: {cause}")).unwrap_or_default())]
    Invalid { flaw: Flaw, offline: Option<String> },
    /// The settings or this machine are at fault.
    #[error("{0}")]
    Setup(String),
}

impl Error {
    /// A stable code for programs to match on: the server's, the [`Flaw`]'s, `UNREACHABLE` or `SETUP`.
    pub fn code(&self) -> &str {
        match self {
            Self::Refused { code, .. } => code,
            Self::Unreachable(_) => "UNREACHABLE",
            Self::Invalid { flaw, .. } => flaw.code(),
            Self::Setup(_) => "SETUP",
        }
    }
}

/// What is wrong with a token or a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Flaw {
    #[error("The license cannot be read")]
    Malformed,
    #[error("The license was altered, or signed with a key that is not pinned")]
    BadSignature,
    #[error("The signed document is of another kind")]
    WrongKind,
    #[error("The license is for another brand")]
    WrongBrand,
    #[error("The license is for another product")]
    WrongProduct,
    #[error("The license is for another device")]
    WrongDevice,
    #[error("The license is for another key")]
    WrongKey,
    #[error("The license was not active when it was downloaded")]
    Inactive,
    #[error("The license's offline period has ended")]
    Expired,
    #[error(
        "The clock was set back, so the offline period has ended (go online, or write a new request file)"
    )]
    ClockSetBack,
    #[error("The answer file is not for this device's current request")]
    WrongRequest,
    #[error("This device has written no request file, so it has no seat to return")]
    NoRequest,
}

impl From<Flaw> for Error {
    fn from(flaw: Flaw) -> Self {
        Self::Invalid { flaw, offline: None }
    }
}

impl Flaw {
    pub fn code(self) -> &'static str {
        match self {
            Self::Malformed => "MALFORMED",
            Self::BadSignature => "BAD_SIGNATURE",
            Self::WrongKind => "WRONG_KIND",
            Self::WrongBrand => "WRONG_BRAND",
            Self::WrongProduct => "WRONG_PRODUCT",
            Self::WrongDevice => "WRONG_DEVICE",
            Self::WrongKey => "WRONG_KEY",
            Self::Inactive => "INACTIVE",
            Self::Expired => "EXPIRED",
            Self::ClockSetBack => "CLOCK_SET_BACK",
            Self::WrongRequest => "WRONG_REQUEST",
            Self::NoRequest => "NO_REQUEST",
        }
    }

    pub(crate) fn unless(self, holds: bool) -> Result<(), Self> {
        if holds { Ok(()) } else { Err(self) }
    }
}
