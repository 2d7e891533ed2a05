/**
 * The messages that agents send each other on the bus. Agents of different versions run in one cluster, so every key
 * here keeps its spelling. The key `card` holds a host's `HostInfo`.
 */
import { z } from 'zod';
import { RATE_REASONS } from '../rate/share.js';
import { parseJson } from '../util/document.js';

const amount = z.number().nonnegative();
/** JSON has no infinity, and writes null for it. */
const limit = amount.nullable().transform((value) => value ?? Infinity);
const byName = <T extends z.ZodType>(value: T): z.ZodRecord<z.ZodString, T> => z.record(z.string(), value);

/** What a host says of itself, on the bus and in its heartbeats. */
export const hostInfoSchema = z.object({
  id: z.string(),
  /** A random id that is new at each start of the agent. */
  run: z.string(),
  /** Where other agents reach its NBD server. */
  address: z.string(),
  /** How many disks it owns. */
  disks: amount,
  /** The other hosts must not give it disks unasked, because it is starting, stopping or evacuated. */
  closed: z.boolean(),
  /** It has stopped on purpose. */
  left: z.boolean(),
  /** The pools in which it holds replicas for other hosts, and the zone of those. By default each host is a zone. */
  localPools: z.array(z.object({ name: z.string(), capacity: amount })).optional(),
  zone: z.string().optional(),
  /** The newest format that the host can read. Only heartbeats carry this; the bus does not. */
  format: amount.optional(),
});

/** How much a host uses each pool and datastore, under keys like `pool/ssd`. Placement ranks by it. */
const usageSchema = byName(z.object({ streams: amount, logBytes: amount, cacheBytes: amount }));
const figuresSchema = z.object({
  /** The usage of all hosts together, less that of the host that receives it. */
  others: usageSchema,
  speeds: byName(z.object({ bytesPerSecond: amount, ageMs: amount })),
});

/** A host's demand on each datastore and its use of each pool, which it sends to the coordinator. */
const reportSchema = z.object({
  datastores: byName(
    z.object({
      averageBytesPerSecond: amount,
      neededBytesPerSecond: amount,
      spaceBytesPerSecond: amount.optional(),
      dirtyBytes: amount,
      dry: z.boolean(),
      urgent: z.boolean(),
    }),
  ),
  /**
   * Coordinators of older releases refuse a report without `recentBytes` and `dirtyBytes`, so both are sent empty. Such
   * a coordinator then plans no rate for space for this host, whose disks find their own.
   */
  pools: byName(z.object({ usedBytes: amount, recentBytes: z.array(amount), dirtyBytes: byName(amount) })),
  usage: usageSchema.optional(),
});

/** One host's part of a plan: its rate on each datastore, and its space in each pool. */
const hostPlanSchema = z.object({
  datastores: byName(
    z.object({ reason: z.enum(RATE_REASONS), targetBytesPerSecond: amount, limitBytesPerSecond: limit }),
  ),
  grants: byName(z.object({ mostBytes: amount, keepBytes: amount, poolFullness: amount.optional() })),
});

/**
 * Names one state of the roster. Each new coordinator, the `keeper`, picks a new `id` and counts versions from zero.
 */
const editionSchema = z.object({ id: z.string(), keeper: z.string(), version: amount });
const rosterNewsSchema = z.object({
  edition: editionSchema,
  /** `entries` holds all that has changed after this version. */
  since: amount,
  entries: z.array(z.object({ card: hostInfoSchema, isPresent: z.boolean(), version: amount })),
});

/** `scope` names the sender's catalog and Redis database. Agents of format 1 neither send nor read it. */
const envelope = z.object({ scope: z.string().optional() });

const messageSchema = z.discriminatedUnion('type', [
  envelope.extend({
    type: z.literal('report'),
    card: hostInfoSchema,
    report: reportSchema,
    knownTerm: amount,
    roster: editionSchema,
  }),
  envelope.extend({
    type: z.literal('plan'),
    term: amount,
    plan: hostPlanSchema,
    setRates: byName(amount),
    roster: rosterNewsSchema,
    figures: figuresSchema.optional(),
  }),
  envelope.extend({ type: z.literal('request'), id: z.string(), from: z.string(), request: z.unknown() }),
  envelope.extend({ type: z.literal('reply'), id: z.string(), reply: z.unknown() }),
]);

export type HostInfo = z.infer<typeof hostInfoSchema>;
export type Report = z.infer<typeof reportSchema>;
export type Usage = z.infer<typeof usageSchema>;
export type Figures = z.infer<typeof figuresSchema>;
export type HostPlan = z.infer<typeof hostPlanSchema>;
export type Edition = z.infer<typeof editionSchema>;
export type RosterNews = z.infer<typeof rosterNewsSchema>;
export type Message = z.infer<typeof messageSchema>;
export type MessageOf<Type extends Message['type']> = Extract<Message, { type: Type }>;

export function parseMessage(text: string): Message | undefined {
  return messageSchema.safeParse(parseJson(text)).data;
}

/** Looks a name up without finding inherited members, since a pool or a datastore may be called `constructor`. */
export function entryOf<T>(all: Readonly<Record<string, T>>, name: string): T | undefined {
  return Object.hasOwn(all, name) ? all[name] : undefined;
}
