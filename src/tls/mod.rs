//! rustls configurations for both sides.

mod client;
mod server;

use std::sync::Arc;

use rustls::crypto::CryptoProvider;

pub(crate) use client::{Trust, client_config};
pub(crate) use server::server_config;

pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(rustls::crypto::aws_lc_rs::default_provider())
}
