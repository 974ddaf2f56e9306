using System;

namespace Amphora
{
    /// <summary>One version in an object's history.</summary>
    public sealed class Revision
    {
        public readonly string Version, Writer;
        /// <summary>Unix milliseconds of world time.</summary>
        public readonly ulong WrittenMs;
        public readonly ulong Size;
        public readonly bool Deleted;

        internal Revision(Native.Revision native)
        {
            Version = native.Version.ToText();
            Writer = native.Writer.ToText();
            WrittenMs = native.WrittenMs;
            Size = native.Size;
            Deleted = native.Deleted != 0;
        }
    }

    /// <summary>One write of an offer, or one that waits in the queue.</summary>
    public sealed class PlannedWrite
    {
        /// <summary>Its value is null if that is over 16 KiB or another player's secret.</summary>
        public readonly Write Write;
        public readonly ulong Size;

        PlannedWrite(Native.Planned native)
        {
            var write = native.Write;
            Size = native.Size;
            Write = new Write
            {
                Action = (WriteAction)write.Action, Name = write.Name.ToText(), Value = native.HasValue != 0 ? write.Value.ToArray() : null,
                Metadata = write.Metadata.ToArray(), IfVersion = write.IfVersion.ToText(), IfAbsent = write.IfAbsent != 0,
                Owner = write.HasOwner != 0 ? write.Owner.ToText() ?? "" : null,
            };
            if (write.HasPosition != 0) Write.At = new Position(write.X, write.Y);
            // An offer is another player's text, and may have a TTL that no TimeSpan holds.
            if (write.TtlMs != 0) Write.Ttl = TimeSpan.FromTicks((long)Math.Min(write.TtlMs, (ulong)(long.MaxValue / TimeSpan.TicksPerMillisecond)) * TimeSpan.TicksPerMillisecond);
        }

        internal static PlannedWrite[] Copy(IntPtr first, UIntPtr count) => Native.Copy(first, count, (Native.Planned lent) => new PlannedWrite(lent));
    }

    /// <summary>Writes that their maker has signed, and that one other player may commit with the rights of both.</summary>
    public sealed class Offer
    {
        /// <summary>What to pass to that player.</summary>
        public readonly string Text;
        public readonly string From, To;
        /// <summary>Unix milliseconds of world time.</summary>
        public readonly ulong ExpiresMs;
        /// <summary>All that it does. Show these before accepting.</summary>
        public readonly PlannedWrite[] Writes;

        internal Offer(Native.Offer native)
        {
            Text = native.Text.ToText();
            From = native.From.ToText();
            To = native.To.ToText();
            ExpiresMs = native.ExpiresMs;
            Writes = PlannedWrite.Copy(native.Writes, native.WriteCount);
        }
    }

    /// <summary>A write, or a transaction, that waits in the node's folder.</summary>
    public sealed class QueuedWrite
    {
        public readonly ulong Id, WrittenMs;
        /// <summary>The version that stands in for those which it is yet to make.</summary>
        public readonly string Version;
        public readonly PlannedWrite[] Writes;
        /// <summary>Ok while it only waits, or why it is stuck.</summary>
        public readonly Code Code;
        public readonly string Message;
        /// <summary>For a conflict, the object whose condition failed, and the version that it met, if any.</summary>
        public readonly string ConflictName, ConflictVersion;

        internal QueuedWrite(Native.Queued native)
        {
            Id = native.Id;
            WrittenMs = native.WrittenMs;
            Version = native.Version.ToText();
            Writes = PlannedWrite.Copy(native.Writes, native.WriteCount);
            Code = (Code)native.Code;
            Message = native.Message.ToText();
            ConflictName = native.ConflictName.ToText();
            ConflictVersion = native.ConflictVersion.ToText();
        }
    }
}
