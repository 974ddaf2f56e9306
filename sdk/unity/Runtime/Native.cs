// The structs and functions of amphora.h.

using System;
using System.Collections.Generic;
using System.Runtime.InteropServices;
using System.Text;

// The library fills in the fields of what it returns.
#pragma warning disable 649

namespace Amphora
{
    internal static class Native
    {
#if UNITY_IOS && !UNITY_EDITOR
        const string Library = "__Internal";
#else
        const string Library = "amphora_c";
#endif

        [StructLayout(LayoutKind.Sequential)]
        internal struct Bytes
        {
            public IntPtr Data;
            public UIntPtr Length;

            public byte[] ToArray()
            {
                var bytes = new byte[checked((int)Length.ToUInt64())];
                if (bytes.Length > 0) Marshal.Copy(Data, bytes, 0, bytes.Length);
                return bytes;
            }

            public string ToText() => Length == UIntPtr.Zero ? null : Encoding.UTF8.GetString(ToArray());
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Reserved
        {
            public ulong A, B, C, D;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Options
        {
            public Bytes Invite, Player, Ticket, Data, Listen, Key;
            public double X, Y;
            public ulong Space;
            public uint TimeoutMs, HasPosition;
            public Reserved Reserved, MoreReserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Write
        {
            public Bytes Name, Value, Metadata, IfVersion, Owner;
            public double X, Y;
            public ulong TtlMs;
            public uint Action, IfAbsent, HasPosition, HasOwner;
            public Reserved Reserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Query
        {
            public Bytes Prefix, Cursor;
            public double X, Y, Radius;
            public uint Area, Limit, Exact;
            public uint R0, R1, R2, R3, R4, R5, R6;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Object
        {
            public Bytes Name, Version, Value, Metadata, Writer, Owner;
            public double X, Y;
            public ulong Size, WrittenMs, ExpiresMs;
            public uint HasPosition, HasValue;
            public Reserved Reserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Event
        {
            public uint Kind, Code;
            public ulong Id;
            public Bytes Message;
            public IntPtr Objects;
            public UIntPtr ObjectCount;
            public Bytes Cursor;
            public uint Durable, Kept;
            public Reserved Reserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Status
        {
            public Bytes Player;
            public ulong Group;
            public uint Members, Population, Connected, SuperPeer;
            public Reserved Reserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct HostOptions
        {
            public Bytes Data, World, Listen, Advertise;
            public Reserved Reserved, MoreReserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct HostStatus
        {
            public uint State, Code;
            public Bytes Message, Invite, OwnInvite;
            public Reserved Reserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Revision
        {
            public Bytes Version, Writer;
            public ulong WrittenMs, Size;
            public uint Deleted, R0, R1, R2, R3, R4, R5, R6;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Planned
        {
            public Write Write;
            public ulong Size;
            public uint HasValue, R0, R1, R2, R3, R4, R5, R6;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Offer
        {
            public Bytes Text, From, To;
            public ulong ExpiresMs;
            public IntPtr Writes;
            public UIntPtr WriteCount;
            public Reserved Reserved;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Queued
        {
            public ulong Id, WrittenMs;
            public Bytes Version;
            public IntPtr Writes;
            public UIntPtr WriteCount;
            public Bytes Message, ConflictName, ConflictVersion;
            public uint Code, R0, R1, R2, R3, R4, R5, R6;
        }

        [StructLayout(LayoutKind.Sequential)]
        internal struct Details
        {
            public IntPtr Revisions;
            public UIntPtr RevisionCount;
            public IntPtr Queue;
            public UIntPtr QueueCount;
            public Offer Offer;
            public ulong Queued;
            public uint Offline, R0, R1, R2, R3, R4, R5, R6;
            public Reserved Reserved;
        }

        /// <summary>Copies an array that the library has lent.</summary>
        internal static TCopy[] Copy<TLent, TCopy>(IntPtr first, UIntPtr count, Func<TLent, TCopy> copy) where TLent : struct
        {
            var copies = count == UIntPtr.Zero ? Array.Empty<TCopy>() : new TCopy[count.ToUInt32()];
            for (var index = 0; index < copies.Length; index++) copies[index] = copy(Marshal.PtrToStructure<TLent>(first + index * Marshal.SizeOf<TLent>()));
            return copies;
        }

        /// <summary>Keeps arrays in place for the length of one call.</summary>
        internal sealed class Pins : IDisposable
        {
            // A lone surrogate throws, rather than becoming another name.
            static readonly UTF8Encoding Strict = new UTF8Encoding(false, true);
            readonly List<GCHandle> handles = new List<GCHandle>();

            public Bytes Pin(string text) => Pin(text == null ? null : Strict.GetBytes(text));

            public Bytes Pin(byte[] bytes)
            {
                if (bytes == null || bytes.Length == 0) return default(Bytes);
                var handle = GCHandle.Alloc(bytes, GCHandleType.Pinned);
                handles.Add(handle);
                return new Bytes { Data = handle.AddrOfPinnedObject(), Length = (UIntPtr)bytes.Length };
            }

            public void Dispose() => handles.ForEach(handle => handle.Free());
        }

        internal static void Check(uint code)
        {
            if (code == 0) return;
            Bytes message;
            _ = amphora_last_error(out message);
            throw new AmphoraException((Code)code, message.ToText());
        }

        const CallingConvention C = CallingConvention.Cdecl;

        [DllImport(Library, CallingConvention = C)] static extern uint amphora_last_error(out Bytes message);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_create_with(ref Options options, uint flags, out ulong node);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_reauthenticate(ulong node, Bytes ticket, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_leave(ulong node);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_destroy(ulong node);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_move_to(ulong node, double x, double y);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_status(ulong node, out Status status);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_poll(ulong node, out Event polled);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_write(ulong node, ref Write write, uint mode, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_commit(ulong node, [In] Write[] writes, UIntPtr count, Bytes transactionId, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_get(ulong node, Bytes name, uint mode, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_list(ulong node, ref Query query, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_list_offline(ulong node, ref Query query, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_watch(ulong node, ref Query query, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_watch_at_rate(ulong node, ref Query query, double rate, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_set_upload_budget(ulong node, ulong bytesPerSecond);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_set_download_limit(ulong node, ulong bytesPerHour);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_set_metered(ulong node, uint metered);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_traffic(ulong node, out ulong sent, out ulong received);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_unwatch(ulong node, ulong watch);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_lock(ulong node, Bytes name, ulong ttlMs, uint flags, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_renew(ulong node, ulong held, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_unlock(ulong node, ulong held, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_commit_holding(ulong node, ulong held, [In] Write[] writes, UIntPtr count, Bytes transactionId, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_upload(ulong node, ref Write write, ulong size, uint mode, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_push(ulong node, ulong upload, Bytes bytes, out UIntPtr taken);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_progress(ulong node, ulong call, out ulong arrived);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_open(ulong node, Bytes name, uint mode, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_read(ulong node, ulong value, ulong offset, ulong length, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_close(ulong node, ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_details(ulong node, out Details details);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_history(ulong node, Bytes name, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_get_version(ulong node, Bytes name, Bytes version, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_restore(ulong node, Bytes name, Bytes version, Bytes ifVersion, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_commit_offline(ulong node, [In] Write[] writes, UIntPtr count, Bytes transactionId, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_queue(ulong node, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_retry(ulong node, ulong queued, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_discard(ulong node, ulong queued, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_export_player(ulong node, Bytes player, Bytes path, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_erase_player(ulong node, Bytes player, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_offer(ulong node, Bytes to, ulong ttlMs, [In] Write[] writes, UIntPtr count, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_inspect_offer(ulong node, Bytes offer, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_accept_replacing(ulong node, Bytes offer, Bytes transactionId, Bytes[] names, UIntPtr count, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_withdraw(ulong node, Bytes offer, out ulong id);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_host_with(ref HostOptions options, uint flags, out ulong host);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_host_status(ulong host, out HostStatus status);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_host_stop(ulong host);
        [DllImport(Library, CallingConvention = C)] internal static extern uint amphora_host_destroy(ulong host);
    }
}
