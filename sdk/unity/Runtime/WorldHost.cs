using System;

namespace Amphora
{
    /// <summary>How far a hosted world has got.</summary>
    public enum WorldHostState : uint { Starting, Up, Stopped }

    /// <summary>A hosted world at one moment.</summary>
    public sealed class WorldHostStatus
    {
        internal WorldHostStatus() { }

        public WorldHostState State;
        /// <summary>Why it could not start, or has stopped by itself.</summary>
        public Code Code;
        /// <summary>The same for people. While it is up, why its last backup failed, if it did; show that to the host.</summary>
public string Message;
        /// <summary>While it is up, what friends join with, and what the host's own node does.</summary>
        public string Invite, OwnInvite;
    }

    /// <summary>A world that runs inside the game, as a "Host game" button needs. Only Dispose waits.</summary>
    public sealed class WorldHost : IDisposable
    {
        readonly ulong handle;
        // What a status points to lasts only until the next call.
        readonly object asking = new object();

        /// <summary>
        /// Starts to create or reopen the world in a folder. world is the text of a world file. With
        /// neither listen nor advertise, a new world is for this machine alone. A world that exists does not
        /// start with a file that drops one of its protections, unless loosen is set.
        /// </summary>
        public WorldHost(string data, string world = null, string listen = null, string advertise = null, bool loosen = false)
        {
            using (var pins = new Native.Pins())
            {
                var options = new Native.HostOptions { Data = pins.Pin(data), World = pins.Pin(world), Listen = pins.Pin(listen), Advertise = pins.Pin(advertise) };
                Native.Check(Native.amphora_host_with(ref options, loosen ? 1u : 0u, out handle));
            }
            AppDomain.CurrentDomain.DomainUnload += OnUnload;
            AppDomain.CurrentDomain.ProcessExit += OnUnload;
        }

        public WorldHostStatus Status
        {
            get
            {
                lock (asking)
                {
                    Native.HostStatus now;
                    Native.Check(Native.amphora_host_status(handle, out now));
                    return new WorldHostStatus { State = (WorldHostState)now.State, Code = (Code)now.Code, Message = now.Message.ToText(), Invite = now.Invite.ToText(), OwnInvite = now.OwnInvite.ToText() };
                }
            }
        }

        /// <summary>Starts to stop. Once the state is Stopped, Dispose is instant.</summary>
        public void Stop() => Native.Check(Native.amphora_host_stop(handle));

        /// <summary>Stops the world. Dispose the host's own node first.</summary>
        public void Dispose()
        {
            AppDomain.CurrentDomain.DomainUnload -= OnUnload;
            AppDomain.CurrentDomain.ProcessExit -= OnUnload;
            lock (asking) _ = Native.amphora_host_destroy(handle);
        }

        void OnUnload(object sender, EventArgs arguments) => Dispose();
    }
}
