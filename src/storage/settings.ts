/** The part of the configuration that says where a cluster's storage is, and how long to wait for it. */
export interface StorageSettings {
  /** The configuration file, for messages. */
  readonly path: string;
  readonly cluster: string;
  readonly hostId: string;
  /** The directory that holds one catalog for each cluster. */
  readonly catalog: string;
  readonly pools: Readonly<Record<string, PoolSettings>>;
  readonly datastores: Readonly<Record<string, DatastoreSettings>>;
  readonly ioTimeoutMs: number;
  readonly mirror: { readonly timeoutMs: number };
}

/** Added to a host's id while `forebay recover` works there. */
export const RECOVER_SUFFIX = '.recover';

/** The id of the host on which a member of the cluster runs. */
export function machineOf(id: string): string {
  return id.endsWith(RECOVER_SUFFIX) ? id.slice(0, -RECOVER_SUFFIX.length) : id;
}

export interface PoolSettings {
  readonly path: string;
  readonly capacity: number;
  /** Only this host reaches the pool. */
  readonly isLocal: boolean;
}

export interface DatastoreSettings {
  /** A datastore of devices or NBD exports has none. */
  readonly path?: string;
  readonly maxRate: number;
  readonly speed?: number;
}
