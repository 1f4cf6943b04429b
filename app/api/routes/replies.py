from fastapi import Response
from pydantic import BaseModel


def large(reply: BaseModel) -> Response:
    """Writes the JSON in the route's thread. FastAPI would write it in the event loop, and stall every request."""
    return Response(reply.__pydantic_serializer__.to_json(reply), media_type="application/json")
