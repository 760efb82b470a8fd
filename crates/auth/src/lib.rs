//! Who a caller is: the server's API keys, and agents' logins with a credit authority.
//!
//! A credit authority says who an agent is and how much credit it has. It is either another server
//! (`client`) or this machine (`authority`). An agent proves itself with a token, or by signing a
//! challenge with its Nostr key.

mod api_keys;
mod authority;
mod challenge;
mod client;
mod error;
mod identity;
mod logins;
mod state;

pub use api_keys::{ApiKeyInfo, ApiKeyKind, ApiKeys};
pub use challenge::{Challenge, SignedChallenge};
pub use error::AuthError;
pub use logins::{CreditBasis, LoginProof, LoginStore, Logins};
pub use state::{AuthMethod, AuthState, RateLimit};
