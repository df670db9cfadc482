//! The file that holds the admin token, as both the cache and `millpond purge` read it.

use std::error::Error;
use std::path::Path;

use crate::config;

pub(crate) fn read_token(path: &Path) -> Result<String, Box<dyn Error + Send + Sync>> {
    let text = config::text::read(path)?;
    let token = text.trim();
    if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let remedy =
            "write one word of printable ASCII into it, such as the output of `openssl rand -hex 16`";
        return Err(format!("{} holds no admin token; {remedy}", path.display()).into());
    }
    Ok(token.to_owned())
}
