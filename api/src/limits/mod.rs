//! Limits that a node enforces on requests: the size of bodies, and the rate of key guesses and validations.

mod body;
mod key_guesses;
mod sliding_window;
mod validations;

pub use body::{BodyLimiter, BufferedBody};
pub use key_guesses::GuessLimiter;
pub use validations::ValidationLimiter;
