using System;

namespace Amphora
{
    /// <summary>When a call returns. Parallel is for reads only.</summary>
    public enum Mode : uint { Fast, Safe, Parallel }

    /// <summary>What a write does. Check is for transactions only.</summary>
    public enum WriteAction : uint { Put, Delete, Check }

    /// <summary>A point in the world.</summary>
    public struct Position
    {
        public readonly double X, Y;

        public Position(double x, double y)
        {
            X = x;
            Y = y;
        }
    }

    /// <summary>How to join. Only the invite is needed.</summary>
    public sealed class NodeOptions
    {
        public string Invite, Player, Ticket, Data, Listen;
        /// <summary>32 secret bytes, for a game that keeps the node's key itself.</summary>
        public byte[] Key;
        public Position? At;
        /// <summary>The bytes to offer for other players' objects.</summary>
        public ulong? Space;
        public TimeSpan? Timeout;
        /// <summary>The most bytes that the node sends in a second; at least 10,000.</summary>
        public ulong? UploadBudget;
        /// <summary>The most bytes that the node downloads in an hour for others' sake. Null is the default, 2 GiB.</summary>
        public ulong? DownloadLimit;
        /// <summary>Whether the player pays for each byte, so that the node should hold nothing for others.</summary>
        public bool Metered;
        /// <summary>Whether to keep the player's IP address from other players, at the cost of a round trip.</summary>
        public bool HideAddress;
        /// <summary>Whether to keep the player's objects in Data. Once that folder has joined, the join ends well within 2 s even without the world.</summary>
        public bool AllowOffline;

        internal Native.Options ToNative(Native.Pins pins) => new Native.Options
        {
            Invite = pins.Pin(Invite), Player = pins.Pin(Player), Ticket = pins.Pin(Ticket),
            Data = pins.Pin(Data), Listen = pins.Pin(Listen), Key = pins.Pin(Key),
            X = At?.X ?? 0, Y = At?.Y ?? 0, HasPosition = At.HasValue ? 1u : 0u,
            Space = Space ?? 0, TimeoutMs = (uint)Math.Min(Write.Milliseconds(Timeout), uint.MaxValue),
        };
    }

    /// <summary>One write, alone or in a transaction.</summary>
    public sealed class Write
    {
        public WriteAction Action;
        public string Name;
        public byte[] Value, Metadata;
        public Position? At;
        public TimeSpan? Ttl;
        /// <summary>The version that a guarded object must have.</summary>
        public string IfVersion;
        /// <summary>Whether a guarded object must not exist.</summary>
        public bool IfAbsent;
        /// <summary>The player who alone may change a guarded object. Empty frees it, and null keeps its owner.</summary>
        public string Owner;

        // The library takes 0 for none, so a span that is given never rounds to it.
        internal static ulong Milliseconds(TimeSpan? span)
        {
            if (span <= TimeSpan.Zero) throw new AmphoraException(Code.BadRequest, "a TTL or timeout must be above zero");
            return (ulong)Math.Ceiling(span?.TotalMilliseconds ?? 0);
        }

        // The library takes an empty version for no condition at all.
        internal static string Condition(string version) =>
            version == "" ? throw new AmphoraException(Code.BadRequest, "IfVersion is empty; for no condition, leave it null") : version;

internal Native.Write ToNative(Native.Pins pins) => new Native.Write
        {
            Action = (uint)Action, Name = pins.Pin(Name), Value = pins.Pin(Value), Metadata = pins.Pin(Metadata),
            IfVersion = pins.Pin(Condition(IfVersion)), IfAbsent = IfAbsent ? 1u : 0u,
            Owner = pins.Pin(Owner), HasOwner = Owner != null ? 1u : 0u,
            X = At?.X ?? 0, Y = At?.Y ?? 0, HasPosition = At.HasValue ? 1u : 0u, TtlMs = Milliseconds(Ttl),
        };
    }

    /// <summary>What to list or watch.</summary>
    public sealed class Query
    {
        public string Prefix;
        /// <summary>For a watch, whether the prefix is the name of one object.</summary>
        public bool Exact;
        /// <summary>Only objects this close to Near or, without that, to the player, whom a watch then follows.</summary>
        public double? Radius;
        public Position? Near;
        /// <summary>For a list, the size of the page, and the cursor of the one before.</summary>
        public uint? Limit;
        public string Cursor;
        /// <summary>For a watch, only the newest version of each name, at most so many times a second.</summary>
        public double? Rate;

        internal Native.Query ToNative(Native.Pins pins) => new Native.Query
        {
            Prefix = pins.Pin(Prefix), Cursor = pins.Pin(Cursor), Exact = Exact ? 1u : 0u, Limit = Limit ?? 0,
            Area = Near.HasValue ? 1u : Radius.HasValue ? 2u : 0u, X = Near?.X ?? 0, Y = Near?.Y ?? 0, Radius = Radius ?? double.NaN,
        };
    }
}
