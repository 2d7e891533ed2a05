/** The library's public types. This file imports nothing, so that a program compiles without Forebay's internal types. */

/** Bytes, or text like `512M` or `4GiB`. */
export type Size = number | string;

/** Text like `500ms`, `30s` or `15m`. */
export type Duration = string;

/** A pino logger or `console` will do. The fields and messages are for people, and may change. */
export interface Logger {
  debug(fields: object, message: string): void;
  info(fields: object, message: string): void;
  warn(fields: object, message: string): void;
  error(fields: object, message: string): void;
}

/** The flags of `forebay serve` with the same names, and the same defaults. */
export interface DiskOptions {
  /** Creates a missing image as a sparse file. An image that exists must have this size. */
  size?: Size;
  /** The pool: a directory on fast storage. */
  staging?: string;
  /** The most space that the log and the read cache take in the pool. */
  stagingSize?: Size;
  /** The span of the moving average that paces destaging. */
  window?: Duration;
  /** The longest that data should stay staged. */
  maxAge?: Duration;
  order?: 'fifo' | 'coalesce';
  /** With `write-through`, a change resolves only once it is durable in the image too. */
  mode?: 'write-back' | 'write-through';
  cachePolicy?: 'blend' | 'lru' | 'lfu' | 'none';
  /** The most space that the read cache takes. */
  cacheSize?: Size;
  /** How long storage may be silent before a call fails with `EIO`. */
  ioTimeout?: Duration;
  /** Treats a new image as raw, whatever its first bytes look like. */
  format?: 'raw';
  /** Confirms that the staged writes belong to this image, although it was renamed or copied. */
  imageMoved?: boolean;
  /** By default, nothing is logged. */
  logger?: Logger;
}

export interface DiskStatus {
  /** Acknowledged, and not yet durable in the image. */
  readonly dirtyBytes: number;
  readonly oldestDirtySeconds: number;
  /** Writers are being slowed, because the log is nearly full. */
  readonly throttled: boolean;
  /** Why destaging fails, while it does. */
  readonly destageError: string | null;
}

/**
 * An image with a log in front of it. A change resolves once it is durable in the log. Any alignment works, and a read
 * or write takes up to 32 MiB. Calls may run at once; changes that overlap while both run land in either order.
 */
export interface Disk {
  readonly sizeBytes: number;
  read(offset: number, length: number): Promise<Uint8Array>;
  /** `data` is copied before the call returns, so it may be reused at once. */
  write(offset: number, data: Uint8Array): Promise<void>;
  /** Makes a range read as zeroes, and keeps it allocated. */
  zero(offset: number, length: number): Promise<void>;
  /** Makes a range read as zeroes, and frees its space where the datastore can. */
  trim(offset: number, length: number): Promise<void>;
  /** In `fifo` order, the changes that have resolved reach the image before any later one. */
  flush(): Promise<void>;
  /** Resolves once the changes that had resolved before the call are durable in the image. */
  drain(): Promise<void>;
  status(): DiskStatus;
  /**
   * Lets running calls end, drains the disk and releases it. With `drain: false`, or if it fails, what is staged stays
   * in the pool for the next opening, and the image is incomplete without it. A second call does nothing, and has the
   * outcome of the first.
   */
  close(options?: { drain?: boolean }): Promise<void>;
}

/** The flags of `forebay agent` with the same names. They override the configuration. */
export interface AgentOptions {
  hostId?: string;
  /** Each is `unix:PATH` or `HOST:PORT`. */
  listen?: readonly string[];
  /** `unix:PATH`. Only one agent in a process can use the default. */
  admin?: string;
  /** By default, nothing is logged. */
  logger?: Logger;
}

export interface AgentStatus {
  readonly host: string;
  /** Null while there is none, as when Redis is down. */
  readonly coordinator: string | null;
  /** The hosts that are up. */
  readonly hosts: readonly { readonly id: string }[];
  readonly disks: readonly {
    readonly name: string;
    readonly owner: string | null;
    readonly sizeBytes: number;
    /** Null if the owner has not answered. */
    readonly dirtyBytes: number | null;
  }[];
}

export interface Agent {
  /** The NBD URIs of a disk at this agent, one for each address that it listens on. */
  uris(disk: string): Promise<string[]>;
  /** Describes the whole cluster. If the catalog or a disk's record cannot be read, it fails and names the cause. */
  status(): Promise<AgentStatus>;
  /** Makes a disk with a sparse image, where placement ranks best unless a datastore or pools are named. */
  createDisk(
    name: string,
    options: { size: Size; datastore?: string; pool?: string | readonly string[]; copies?: 1 | 2 },
  ): Promise<void>;
  /** Reads the configuration and the TLS credentials again, as SIGHUP does. If it fails, the old ones stay. */
  reload(): Promise<{ changed: string[]; needRestart: string[] }>;
  /** Hands the disks to other hosts, without draining. With no other host, they stay staged for the next start. */
  stop(): Promise<void>;
}
