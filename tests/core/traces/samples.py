"""Three requests, made up in each format: a read, a write after 1 s, and a read after 2 s."""

from typing import NamedTuple


class Sample(NamedTuple):
    text: str
    keys: str
    format: str | None = None
    """Given where the file cannot show it."""
    writes: int = 1


def headless(sample, format):
    return sample._replace(text=sample.text.partition("\n")[2], format=format)


SAMPLES = {
    "table.csv": Sample(
        "time_ms,key,op,size\n0,a,get,512\n1000,b,set,4096\n2000,a,get,512\n", "a b a"
    ),
    "common.log": Sample(
        '10.0.0.1 - ann [04/Mar/2025:12:00:00 +0000] "GET /a?x=1 HTTP/1.0" 200 512\n'
        '::1 - - [04/Mar/2025:13:00:01 +0100] "PUT /b HTTP/1.1" 201 4096\n'
        '10.0.0.1 - - [04/Mar/2025:12:00:02 +0000] "HEAD /a?x=1 HTTP/2.0" 200 512\n',
        "/a?x=1 /b /a?x=1",
    ),
    "combined.log": Sample(
        'shop:443 10.0.0.1 - - [04/Mar/2025:12:00:00 +0000] "GET /a HTTP/1.1" 200 512 "-" "A; B"\n'
        'shop:443 10.0.0.2 - - [04/Mar/2025:12:00:01 +0000] "POST /b HTTP/1.1" 200 4096 "-" "\\""\n'
        'shop:443 10.0.0.1 - - [04/Mar/2025:12:00:02 +0000] "GET /a HTTP/1.1" 200 512 "-" "C, D"\n',
        "/a /b /a",
    ),
    "nginx.jsonl": Sample(
        '{"time_local":"04/Mar/2025:12:00:00 +0000","request":"GET /a HTTP/1.1","status":"200",'
        '"body_bytes_sent":"512","request_time":"0.004"}\n'
        '{"time_local":"04/Mar/2025:12:00:01 +0000","request":"POST /b HTTP/1.1","status":"200",'
        '"body_bytes_sent":"4096","request_time":"0.002"}\n'
        '{"time_local":"04/Mar/2025:12:00:02 +0000","request":"GET /a HTTP/1.1","status":"200",'
        '"body_bytes_sent":"512","request_time":"0.003"}\n',
        "/a /b /a",
    ),
    "apache.json": Sample(
        '{"@timestamp":"2025-03-04T12:00:00Z","http":{"method":"GET","url":"/a"},"bytes":512}\n'
        '{"@timestamp":"2025-03-04T12:00:01Z","bytes":4096,"http":{"method":"PUT","url":"/b"}}\n'
        '{"@timestamp":"2025-03-04T12:00:02Z","http":{"method":"GET","url":"/a"},"bytes":512}\n',
        "/a /b /a",
    ),
    "twitter.csv": Sample(
        "7,q:a,3,512,11,get,0\n8,q:b,3,4096,12,prepend,60\n9,q:a,3,512,11,gets,0\n",
        "q:a q:b q:a",
        "twitter",
    ),
    "meta-kv.csv": Sample(
        "op_time,key,key_size,op,op_count,size,cache_hits,ttl,usecase,sub_usecase\n"
        "600,8a,48,GET_LEASE,1,512,1,0,3,4\n601,9b,24,SET_LEASE,1,4096,0,60,3,4\n"
        "602,8a,48,GET,1,512,1,0,3,4\n",
        "8a 9b 8a",
    ),
    "meta-block.csv": Sample(
        "op_time,block_id,block_id_size,io_size,io_offset,user_name,user_namespace,op_name,"
        "op_count,host_name,rs_shard_id\n600,71,40,512,0,5,1,getChunkData.Permanent,1,9,2\n"
        "601,71,40,4096,0,5,1,putChunk.NotInitialized,1,9,3\n"
        "602,71,40,512,8192,5,1,getChunkData.NotInitialized,1,9,2\n",
        "71:2:0 71:3:0 71:2:8192",
    ),
    "wikimedia.tsv": Sample(
        "relative_unix\thashed_path_query\timage_type\tresponse_size\ttime_firstbyte\n"
        "0\t-51\tjpeg\t512\t1.85E-4\n1\t62\tpng\t4096\t0.25\n2\t-51\tjpeg\t512\t0.0002\n",
        "-51 62 -51",
        writes=0,
    ),
    "msr.csv": Sample(
        "128166385290000000,web,0,Read,0,512,900\n128166385300000000,web,1,Write,0,4096,2500\n"
        "128166385310000000,web,0,Read,0,512,800\n",
        "web:0:0 web:1:0 web:0:0",
    ),
    "alibaba.csv": Sample(
        "3,R,8192,512,1577808000000600\n4,W,8192,4096,1577808001000600\n"
        "3,R,8192,512,1577808002000600\n",
        "3:8192 4:8192 3:8192",
        "alibaba",
    ),
    "systor.csv": Sample(
        "Timestamp,Response,IOType,LUN,Offset,Size\n1456135200.013118000,0.000800000,R,4,0,512\n"
        "1456135201.013118000,0.002000000,W,4,512,4096\n1456135202.013118000,0.000700000,R,4,0,512\n",
        "4:0 4:512 4:0",
    ),
}
SAMPLES |= {
    f"headless-{name}": headless(SAMPLES[name], name.partition(".")[0])
    for name in ("meta-kv.csv", "meta-block.csv", "wikimedia.tsv", "systor.csv")
}
