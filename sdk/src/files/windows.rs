//! Files on Windows, where a new one takes its folder's rights, and a virus scanner may have any open for a moment.
#![allow(unsafe_code)]

use std::fs::{self, File, TryLockError};
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::{AsRawHandle, FromRawHandle, OwnedHandle};
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, ptr};

use windows_sys::Win32::Foundation::{ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION, GENERIC_WRITE};
use windows_sys::Win32::Security::{
    ACL, ACL_REVISION, AddAccessAllowedAce, DACL_SECURITY_INFORMATION, GetTokenInformation, InitializeAcl,
    InitializeSecurityDescriptor, SE_DACL_PROTECTED, SetKernelObjectSecurity, SetSecurityDescriptorControl,
    SetSecurityDescriptorDacl, TOKEN_QUERY, TOKEN_USER, TokenUser,
};
use windows_sys::Win32::Storage::FileSystem::{FILE_ALL_ACCESS, FILE_FLAG_BACKUP_SEMANTICS, READ_CONTROL, WRITE_DAC};
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};

const PATIENCE: Duration = Duration::from_secs(1);

const DESCRIPTOR_REVISION: u32 = 1;

/// Aligned room for a structure and the security identifier that follows it, which has at most 68 bytes.
type Room = [u64; 32];

/// Tries again for a moment while an attempt fails in a way that `passes`.
fn patiently<E>(attempt: impl Fn() -> Result<(), E>, passes: impl Fn(&E) -> bool) -> Result<(), E> {
    let began = Instant::now();
    loop {
        match attempt() {
            Err(error) if passes(&error) && began.elapsed() < PATIENCE => std::thread::sleep(PATIENCE / 50),
            result => return result,
        }
    }
}

fn check(succeeded: i32) -> io::Result<()> {
    if succeeded == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// Gives all rights to a file to this user, and none to anybody else.
fn restrict(file: &File) -> io::Result<()> {
    let (mut token, mut user, mut list, mut length) = (ptr::null_mut(), Room::default(), Room::default(), 0);
    let (size, list) = (size_of::<Room>() as u32, list.as_mut_ptr().cast::<ACL>());
    let mut descriptor = Room::default();
    let descriptor = descriptor.as_mut_ptr().cast();
    // SAFETY: each buffer is as large as it is said to be, and outlives the calls. The token is closed once.
    unsafe {
        check(OpenProcessToken(GetCurrentProcess(), TOKEN_QUERY, &mut token))?;
        let token = OwnedHandle::from_raw_handle(token);
        check(GetTokenInformation(token.as_raw_handle(), TokenUser, user.as_mut_ptr().cast(), size, &mut length))?;
        check(InitializeAcl(list, size, ACL_REVISION))?;
        check(AddAccessAllowedAce(
            list,
            ACL_REVISION,
            FILE_ALL_ACCESS,
            (*user.as_ptr().cast::<TOKEN_USER>()).User.Sid,
        ))?;
        check(InitializeSecurityDescriptor(descriptor, DESCRIPTOR_REVISION))?;
        check(SetSecurityDescriptorDacl(descriptor, 1, list, 0))?;
        check(SetSecurityDescriptorControl(descriptor, SE_DACL_PROTECTED, SE_DACL_PROTECTED))?;
        // Wine's `SetSecurityInfo` would add the folder's rights all the same.
        check(SetKernelObjectSecurity(file.as_raw_handle(), DACL_SECURITY_INFORMATION, descriptor))
    }
}

pub(crate) fn create_private(path: &Path) -> io::Result<File> {
    // Shared with nobody, so that nobody opens it before it is restricted.
    let mut options = File::options();
    options.write(true).access_mode(GENERIC_WRITE | READ_CONTROL | WRITE_DAC).share_mode(0);
    let file = options.create(true).truncate(true).open(path)?;
    // A memory stick's file system has no rights to set.
    restrict(&file)
        .unwrap_or_else(|error| tracing::warn!("other users may be able to read {}: {error}", path.display()));
    Ok(file)
}

pub(crate) fn rename(from: impl AsRef<Path>, to: impl AsRef<Path>) -> io::Result<()> {
    // A file that is read-only is not replaced.
    if let Ok(mut permissions) = fs::metadata(&to).map(|metadata| metadata.permissions()) {
        #[allow(clippy::permissions_set_readonly_false, reason = "here it is a flag, and gives nobody a right")]
        permissions.set_readonly(false);
        fs::set_permissions(&to, permissions)?;
    }
    let is_held = |error: &io::Error| {
        [ERROR_ACCESS_DENIED, ERROR_SHARING_VIOLATION].iter().any(|code| error.raw_os_error() == Some(*code as i32))
    };
    patiently(|| fs::rename(&from, &to), is_held)
}

/// Flushes NTFS's journal. Other file systems refuse, and have none to flush.
pub(super) fn sync_folder(path: &Path) -> io::Result<()> {
    let folder = File::options().write(true).custom_flags(FILE_FLAG_BACKUP_SEMANTICS).open(path);
    let _ = folder.and_then(|folder| folder.sync_all());
    Ok(())
}

/// The locks of a process that was killed go some time after it.
pub(super) fn try_lock(file: &File) -> Result<(), TryLockError> {
    patiently(|| file.try_lock(), |error| matches!(error, TryLockError::WouldBlock))
}
