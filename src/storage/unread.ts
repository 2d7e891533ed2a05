/** What a report could not read. Every report that may be incomplete carries these, so that a gap never passes for "none". */
import { ForebayError } from '../util/errors.js';

export interface Unread {
  /** `catalog` and `hosts` stand for the whole list of disks or of hosts. An `agent` is one at a local admin socket. */
  readonly kind: 'catalog' | 'disk' | 'hosts' | 'host' | 'datastore' | 'agent';
  /**
   * The catalog's path, the agent's socket, the cluster's name for `hosts`, or else the name of the disk, host or
   * datastore.
   */
  readonly name: string;
  readonly cause: string;
}

/** The gaps in a report that is put together from the catalog and from the disks' owners. */
export interface Gaps {
  /** If there are any, the report may lack whole entries. */
  readonly unread: readonly Unread[];
  /** Hosts that may be running and did not answer. What only they know is missing, or is as the catalog last had it. */
  readonly silentHosts: readonly string[];
}

/** A catalog that is away fails every disk's record with the same cause, and there may be thousands. */
const MOST_DESCRIBED = 20;

export function describeUnread({ kind, name, cause }: Unread): string {
  const subjects: Record<Unread['kind'], string> = {
    catalog: 'cannot list the disks in the catalog',
    disk: `cannot read the catalog's record of disk ${name}`,
    hosts: `cannot tell which hosts cluster ${name} has`,
    host: `cannot ask host ${name}`,
    datastore: `cannot look at datastore ${name}`,
    agent: 'cannot ask one of the agents on this host',
  };
  return `${subjects[kind]}: ${cause}`;
}

/** Fails with a list of what could not be read. Call it after printing what is known. */
export function failIfIncomplete(unread: readonly Unread[] = []): void {
  if (unread.length === 0) return;
  const lines = unread.slice(0, MOST_DESCRIBED).map(describeUnread);
  if (unread.length > MOST_DESCRIBED) lines.push(`and ${unread.length - MOST_DESCRIBED} more`);
  throw new ForebayError(['the answer is incomplete, since not everything could be read:', ...lines].join('\n  '));
}
