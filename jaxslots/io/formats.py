from jaxslots.io.audio import is_decodable as is_decodable
