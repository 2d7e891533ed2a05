/**
 * Tells this cluster's agents from those of another cluster with the same name, by the id of the catalog.
 *
 * Agents of format 1 do not know that id. They are recognised by their heartbeats in this cluster's pools, and only
 * they are addressed by the Redis names that lack the id. So nothing changes at the moment when the catalog's level is
 * raised: by then no such agent is left, and the others have been using the id all along.
 */
import { FIRST_FORMAT_VERSION } from '../util/format.js';
import type { Heartbeat } from './heartbeat.js';
import type { Members } from './members.js';
import type { HostInfo } from './messages.js';

export class ClusterScope {
  private heartbeats: readonly Heartbeat[] = [];
  private members: Pick<Members, 'isGone'> | undefined;

  constructor(private readonly identity: { readonly id: string | undefined; readonly level: number }) {}

  get catalogId(): string {
    return this.identity.id ?? '';
  }

  /** Whether the catalog's level still lets agents of format 1 take part. */
  get admitsOlderAgents(): boolean {
    return this.identity.level === FIRST_FORMAT_VERSION;
  }

  /** False just after a start, while the heartbeats that would show an older agent have not been read yet. */
  get knowsOlderAgents(): boolean {
    return !this.admitsOlderAgents || this.heartbeats.every((it) => it.isWorking || it.problem !== undefined);
  }

  /** Until this is called, no agent counts as older. */
  watch(members: Pick<Members, 'isGone'>, heartbeats: Iterable<Heartbeat>): void {
    this.members = members;
    this.heartbeats = [...new Set(heartbeats)];
  }

  /** The agents of format 1 in this cluster that may be running. */
  olderAgents(): HostInfo[] {
    if (!this.admitsOlderAgents) return [];
    // A pool that an upgraded host no longer reaches still holds the heartbeat that it wrote before the upgrade.
    const upgraded = new Set(
      this.heartbeats.flatMap((heartbeat) =>
        heartbeat
          .hosts()
          .flatMap((info) => (!isOlder(info) && heartbeat.stateOf(info.id) === 'beating' ? info.id : [])),
      ),
    );
    return this.heartbeats
      .flatMap((heartbeat) => heartbeat.hosts())
      .filter((info) => isOlder(info) && !upgraded.has(info.id) && !this.members?.isGone(info.id));
  }

  runsOlderAgent(host: string): boolean {
    return this.olderAgents().some((info) => info.id === host);
  }
}

function isOlder({ format = FIRST_FORMAT_VERSION }: HostInfo): boolean {
  return format === FIRST_FORMAT_VERSION;
}
