//! Who is asking: programs by their API keys, and staff and customers by a proven email address. Signing in writes no event.

mod access;
mod api_key_uses;
mod api_keys;
mod browser_sessions;
mod browser_stash;
mod cleanup;
mod codes;
mod jwt;
mod logins;
mod refresh_tokens;
mod ring_provider;
mod staff;

pub use access::{Access, Agent, Holder, Identity, Manager, Reader};
pub use api_keys::{ApiKeyView, ApiKeys, IssuedApiKey, NewApiKey, ScopeName};
pub use browser_sessions::{
    BROWSER_SESSION_LIFETIME, BrowserSessions, ConsoleLogin, StaffLogin, new_browser_secret,
};
pub use browser_stash::{BrowserStash, Stashed};
pub use codes::{CODE_SECONDS, CodePurpose, MailedCode, MailedCodes};
pub use jwt::UnverifiedToken;
pub use logins::{BUILT_IN_ISSUER, LOGIN_SECONDS, Logins};
pub use refresh_tokens::Session;
pub use staff::{Staff, StaffView, Workplace};

pub(crate) use api_keys::IssueApiKey;
pub(crate) use cleanup::{erase_sign_ins, sweep_sign_ins};
pub(crate) use staff::staff_id;
