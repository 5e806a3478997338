//! Sticky routing on a weighted ring.
mod ring;
#[cfg(test)]
mod testing;
pub use ring::{Layout, Ring, RingBuilder, RingError};
