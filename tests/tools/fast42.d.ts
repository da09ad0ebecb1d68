// The package's own types need those of node-fetch. These are the parts that the test uses.
declare module "@codam/fast42" {
  interface Reply {
    status: number;
    headers: { get(name: string): string | null };
    json(): Promise<any>;
  }
  export default class Fast42 {
    constructor(secrets: { client_id: string; client_secret: string }[]);
    init(): Promise<Fast42>;
    get(endpoint: string): Promise<Reply>;
    getAllPages(endpoint: string): Promise<Promise<Reply>[]>;
    patch(endpoint: string, body: object): Promise<Reply>;
  }
}
