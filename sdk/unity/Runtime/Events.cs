using System;
using System.Runtime.InteropServices;

namespace Amphora
{
    /// <summary>Why a call failed. Only after OutcomeUnknown may anything have changed.</summary>
    public enum Code : uint
    {
        Ok, BadName, BadRequest, NotGuarded, Unauthenticated, Forbidden, Conflict, TooLarge,
        RateLimited, Unavailable, OutcomeUnknown, StoreFull, Local, StaleHandle,
    }

    /// <summary>What has happened. Put, Remove, Synced and Reset are a watch's. After Banned, Released, Erased or Refused, the world has shut the node out.</summary>
    public enum EventKind : uint
    {
        None, Joined, Done, Put, Remove, Synced, Reset, GroupChanged, Promoted, Demoted, ContactLost, ContactRegained, Left, TicketNeeded, QueueStuck,
        Banned, Released, Erased, Refused,
    }

    /// <summary>A call that could not even start, or a task that has failed. Any other call that fails ends as an event with its code.</summary>
    public sealed class AmphoraException : Exception
    {
        public readonly Code Code;
        /// <summary>For a task's conflict, the object whose condition failed, with its version if it exists.</summary>
        public readonly WorldObject Conflict;

        internal AmphoraException(Code code, string message, WorldObject conflict = null) : base(message)
        {
            Code = code;
            Conflict = conflict;
        }
    }

    /// <summary>One version of an object. After a write or a removal, only the name and version are set.</summary>
    public sealed class WorldObject
    {
        public readonly string Name, Version, Writer, Owner;
        /// <summary>Null in a list, and in a watch for a value that is over 16 KiB or another player's secret.</summary>
        public readonly byte[] Value;
        public readonly byte[] Metadata;
        public readonly ulong Size;
        public readonly Position? At;
        /// <summary>Unix milliseconds of world time.</summary>
        public readonly ulong WrittenMs;
        /// <summary>The same; null for never.</summary>
        public readonly ulong? ExpiresMs;

        internal WorldObject(Native.Object native)
        {
            Name = native.Name.ToText();
            Version = native.Version.ToText();
            Writer = native.Writer.ToText();
            Owner = native.Owner.ToText();
            Value = native.HasValue != 0 ? native.Value.ToArray() : null;
            Metadata = native.Metadata.ToArray();
            Size = native.Size;
            if (native.HasPosition != 0) At = new Position(native.X, native.Y);
            WrittenMs = native.WrittenMs;
            if (native.ExpiresMs != 0) ExpiresMs = native.ExpiresMs;
        }
    }

    /// <summary>Something that has happened.</summary>
    public sealed class NodeEvent
    {
        public readonly EventKind Kind;
        /// <summary>The call, watch or group.</summary>
        public readonly ulong Id;
        public readonly Code Code;
        public readonly string Message;
        /// <summary>What was read, listed, written or changed. With Code.Ok, none means that a read found nothing.</summary>
        public readonly WorldObject[] Objects;
        /// <summary>For a list, what the next page takes; null after the last.</summary>
        public readonly string Cursor;
        public readonly bool Durable, Kept;
        /// <summary>From History, newest first.</summary>
        public readonly Revision[] History;
        /// <summary>From ListQueue, oldest first.</summary>
        public readonly QueuedWrite[] Queue;
        /// <summary>From MakeOffer and InspectOffer.</summary>
        public readonly Offer Offer;
        /// <summary>For a write that waits in the queue, its id there. Its versions are stand-ins, which later offline writes may name in their conditions.</summary>
        public readonly ulong? Queued;
        /// <summary>Whether a read or a list answered from the node's folder.</summary>
        public readonly bool Offline;

        internal NodeEvent(Native.Event native, Native.Details details)
        {
            Kind = (EventKind)native.Kind;
            Id = native.Id;
            Code = (Code)native.Code;
            Message = native.Message.ToText();
            Cursor = native.Cursor.ToText();
            Durable = native.Durable != 0;
            Kept = native.Kept != 0;
            Objects = Native.Copy(native.Objects, native.ObjectCount, (Native.Object lent) => new WorldObject(lent));
            History = Native.Copy(details.Revisions, details.RevisionCount, (Native.Revision lent) => new Revision(lent));
            Queue = Native.Copy(details.Queue, details.QueueCount, (Native.Queued lent) => new QueuedWrite(lent));
            if (details.Offer.Text.Length != UIntPtr.Zero) Offer = new Offer(details.Offer);
            if (details.Queued != 0) Queued = details.Queued;
            Offline = details.Offline != 0;
        }
    }

    /// <summary>A node at one moment. All zero until it has joined.</summary>
    public sealed class NodeStatus
    {
        internal NodeStatus() { }

        public string Player;
        public ulong Group;
        public uint Members, Population;
        public bool Connected, SuperPeer;
    }
}
