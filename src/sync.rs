//! Locks, for everything off the path of a request.

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic on another thread is no reason to stop serving.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
