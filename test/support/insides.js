/**
 * The one place where tests reach into a running agent or an open disk. Prefer a command, `owned.device`,
 * `owned.control` or the fakes wherever they can say the same, because what is reached here is private and may change.
 */

/** The disk of that name, if this agent has it open. The agent may be `undefined`, as on a host that is down. */
export function ownedDisk(agent, name) {
  return agent?.parts.disks.get(name)?.owned;
}

/** Every disk that this agent has open. */
export function ownedDisks(agent) {
  return agent?.parts.disks.owned().map((disk) => disk.owned) ?? [];
}

/** Has the agent open the disk if no other host owns it. Gives the disk if this agent owns it afterwards. */
export async function reachDisk(agent, name) {
  await agent.parts.disks.ensure(name).reach();
  return ownedDisk(agent, name);
}

/** Has the agent close a disk that it owns, and leave it to no host. */
export function releaseDisk(agent, name) {
  return agent.parts.disks.ensure(name).release(null);
}

/** Has the agent reopen a disk if it owns it, as it does when the disk's pools or image have changed. */
export async function reopenDisk({ parts }, name) {
  const disk = parts.disks.get(name);
  if (disk?.owned) await disk.releaseAfterCommands(parts.membership.id).then(() => disk.reach());
}

/** Whether the agent has forwarded a write to the disk, and has not yet begun to ask for the disk. */
export function isAboutToFollow(agent, name) {
  return agent.parts.disks.get(name).router.hasForwardedWrite;
}

/** The private parts of an open disk. For `undefined` it gives an empty object, so that a test can poll for a part. */
export function insidesOf(owned) {
  if (!owned) return {};
  const { control } = owned;
  const { staged, entry, replicas } = control;
  return {
    name: entry.name,
    /** The disk's record as it was claimed, with this owner's epoch. */
    record: entry.record,
    /** The disk's settings as this owner follows them now. */
    shared: control.settings,
    /** The pools that its log is in now. */
    pools: control.pools,
    get hasLostReplica() {
      return replicas.report().hasLostReplica;
    },
    /** It may still be catching up with a backlog. */
    writesThrough: staged.writeThrough !== undefined,
    staged,
    log: staged.log,
    writer: staged.writer,
    destager: staged.destager,
    /** The record after the last one of the batch that is under way, if one is. */
    get batchEnd() {
      return staged.destager.batches.current?.batch.endSequence;
    },
    journal: staged.journal,
    image: staged.parts.image,
    /** The devices under `image`: one, or for a spanned disk one in each datastore. */
    get imageFiles() {
      return [...(this.image.parts?.values() ?? [this.image])];
    },
    settings: staged.parts.settings,
    snapshots: { parts: control.snapshotParts },
    replicas,
  };
}

/**
 * The parts of a running agent, under the names that functions in `src` take them by. So the result can also be passed
 * to such a function, as in `markImage(partsOf(agent), ...)`.
 */
export function partsOf({ parts, schedules }) {
  const { membership, engine, rates } = parts;
  return { ...parts, schedules, members: membership.members, counts: engine.counts, planner: rates.planner };
}
