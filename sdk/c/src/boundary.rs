//! Checking what C passes in, and keeping panics from getting out.

use std::cell::RefCell;
use std::panic::{AssertUnwindSafe, catch_unwind};

use amphora::Error;

use amphora::limits::TRANSACTION_WRITES;

use crate::types::*;

thread_local! {
    static LAST_ERROR: RefCell<String> = const { RefCell::new(String::new()) };
}

pub(crate) struct Failure(pub(crate) u32, pub(crate) String);

pub(crate) type Result<T> = std::result::Result<T, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error {
            Error::BadName(_) => AMPHORA_BAD_NAME,
            Error::BadRequest(_) => AMPHORA_BAD_REQUEST,
            Error::NotGuarded(_) => AMPHORA_NOT_GUARDED,
            Error::Unauthenticated(_) => AMPHORA_UNAUTHENTICATED,
            Error::Forbidden(_) => AMPHORA_FORBIDDEN,
            Error::Conflict { .. } => AMPHORA_CONFLICT,
            Error::TooLarge(_) => AMPHORA_TOO_LARGE,
            Error::RateLimited(_) => AMPHORA_RATE_LIMITED,
            Error::Unavailable(_) => AMPHORA_UNAVAILABLE,
            Error::OutcomeUnknown(_) => AMPHORA_OUTCOME_UNKNOWN,
            Error::StoreFull(_) => AMPHORA_STORE_FULL,
            _ => AMPHORA_LOCAL,
        };
        Self(code, error.to_string())
    }
}

pub(crate) fn bad(why: impl Into<String>) -> Failure {
    Failure(AMPHORA_BAD_REQUEST, why.into())
}

/// Runs the body of an exported function, and returns its code.
pub(crate) fn guard(body: impl FnOnce() -> Result<()>) -> u32 {
    let result = catch_unwind(AssertUnwindSafe(body))
        .unwrap_or_else(|_| Err(Failure(AMPHORA_LOCAL, "the library panicked, which is a bug in it".into())));
    let Err(Failure(code, message)) = result else { return AMPHORA_OK };
    // The thread may be ending, and have no storage left.
    let _ = LAST_ERROR.try_with(|last| last.replace(message));
    code
}

/// The cause of this thread's last failed call. It lasts until the thread's next failure.
///
/// # Safety
/// `message` is null, or points to a struct that may be written.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn amphora_last_error(message: Option<&mut AmphoraBytes>) -> u32 {
    guard(|| {
        *given(message)? = LAST_ERROR.with_borrow(|last| last.as_bytes().into());
        Ok(())
    })
}

pub(crate) fn given<T>(pointer: Option<T>) -> Result<T> {
    pointer.ok_or_else(|| bad("a pointer is null"))
}

/// A transaction's writes, or names that go with them.
///
/// # Safety
/// `first` points to `count` items, which stay while the slice lives.
pub(crate) unsafe fn items<'a, T>(first: *const T, count: usize) -> Result<&'a [T]> {
    match count {
        0 => Ok(&[]),
        _ if count > TRANSACTION_WRITES => {
            Err(Failure(AMPHORA_TOO_LARGE, format!("the transaction is past the limit of {TRANSACTION_WRITES} writes")))
        }
        _ if first.is_null() => Err(bad("a pointer is null")),
        // SAFETY: the caller's promise.
        _ => Ok(unsafe { std::slice::from_raw_parts(first, count) }),
    }
}

pub(crate) fn check_reserved<T: Default + PartialEq>(reserved: &[T]) -> Result<()> {
    reserved.iter().all(|field| *field == T::default()).then_some(()).ok_or_else(|| {
        bad("a reserved field is set: zero the struct first, or use the library that the header came with")
    })
}

impl From<&[u8]> for AmphoraBytes {
    fn from(bytes: &[u8]) -> Self {
        Self { data: bytes.as_ptr(), length: bytes.len() }
    }
}

impl AmphoraBytes {
    /// # Safety
    /// `data` points to `length` readable bytes.
    pub(crate) unsafe fn to_vec(self) -> Result<Vec<u8>> {
        // SAFETY: the caller's promise.
        unsafe { self.as_slice() }.map(<[u8]>::to_vec)
    }

    /// # Safety
    /// As for `to_vec`, and they stay so while the slice lives.
    pub(crate) unsafe fn as_slice(&self) -> Result<&[u8]> {
        match self.length {
            0 => Ok(&[]),
            _ if self.data.is_null() => Err(bad("bytes have a length and a null pointer")),
            length if length as u64 > amphora::limits::VALUE_BYTES => {
                Err(Failure(AMPHORA_TOO_LARGE, "a length is past the limit of 4 GiB".into()))
            }
            // SAFETY: the caller's promise.
            length => Ok(unsafe { std::slice::from_raw_parts(self.data, length) }),
        }
    }

    /// None if empty.
    ///
    /// # Safety
    /// As for `to_vec`.
    pub(crate) unsafe fn to_text(self) -> Result<Option<String>> {
        // SAFETY: the caller's promise.
        let text = String::from_utf8(unsafe { self.to_vec() }?).map_err(|_| bad("text is not UTF-8"))?;
        Ok(Some(text).filter(|text| !text.is_empty()))
    }
}
